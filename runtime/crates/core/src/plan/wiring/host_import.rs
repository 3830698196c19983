//! The interfaces that the host implements, and for which beans it does.

use crate::plan::Definition;

/// An interface that a starter implements for beans. A name alone converts into the usual kind, which every bean gets
/// unless its `wire` names another provider.
#[derive(Clone, Copy)]
pub struct HostImport {
    pub(crate) name: &'static str,
    pub(super) condition: Condition,
}

#[derive(Clone, Copy)]
pub(super) enum Condition {
    Always,
    UnlessProvided(&'static str),
    OnlyFor(fn(&Definition) -> bool),
}

impl HostImport {
    /// The host gives way if a bean provides `interface`. Interfaces that share resources all name the one that defines
    /// them, so that they give way together. The import's version must match exactly.
    pub fn unless_provided(name: &'static str, interface: &'static str) -> Self {
        Self {
            name,
            condition: Condition::UnlessProvided(interface),
        }
    }

    /// Only the beans that pass `test` get the host's implementation, and they always do.
    pub fn only_for(name: &'static str, test: fn(&Definition) -> bool) -> Self {
        Self {
            name,
            condition: Condition::OnlyFor(test),
        }
    }
}

impl From<&'static str> for HostImport {
    fn from(name: &'static str) -> Self {
        Self {
            name,
            condition: Condition::Always,
        }
    }
}
