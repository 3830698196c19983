//! The `application` scope: one bean for all contexts of the process that define it by the same name and component.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use parking_lot::Mutex;

use super::Bean;
use crate::plan::{Definition, Scope};
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::Policy;

/// A bean's name and the hash of its component.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Key(Arc<str>, blake3::Hash);

#[derive(Default)]
struct Entry {
    bean: Weak<Bean>,
    /// How many contexts have the bean.
    claims: usize,
}

static BEANS: LazyLock<Mutex<HashMap<Key, Entry>>> = LazyLock::new(Mutex::default);

/// One context's use of a bean of the `application` scope, until this is dropped.
pub(super) struct Claim {
    key: Key,
    pub bean: Arc<Bean>,
}

impl Key {
    /// Returns `None` for a bean that its context has to itself.
    pub fn of(definition: &Definition, policy: &Policy) -> Option<Self> {
        if definition.scope != Scope::Application || !policy.shares_process_resources {
            return None;
        }
        Some(Self(definition.name.clone(), definition.bodies.first()?.binary.digest))
    }
}

impl Claim {
    /// Claims the bean that another context has under this key, or else a new one.
    pub fn new(key: Key, create: impl FnOnce() -> Arc<Bean>) -> Self {
        let mut beans = BEANS.lock();
        let entry = beans.entry(key.clone()).or_default();
        let bean = entry.bean.upgrade().unwrap_or_else(create);
        entry.bean = Arc::downgrade(&bean);
        entry.claims += 1;
        Self { key, bean }
    }

    /// Whether another context has the bean too. `own_claims` is how many the context that asks still holds.
    pub fn is_held_elsewhere(bean: &Bean, own_claims: usize) -> bool {
        let Some(key) = Key::of(&bean.definition, bean.policy()) else {
            return false;
        };
        let beans = BEANS.lock();
        let entry = beans.get(&key);
        entry.is_some_and(|entry| std::ptr::eq(entry.bean.as_ptr(), bean) && entry.claims > own_claims)
    }

    /// The bean has one sandbox, so the manifests of all its contexts must agree on that.
    pub fn check_same_sandbox(&self, own: &Definition) -> Result<(), Problem> {
        if has_same_sandbox(own, &self.bean.definition) {
            return Ok(());
        }
        let message = format!(
            "`{}` has the scope `application`, and another context has it with other grants, limits or role",
            own.name
        );
        Err(Problem::error("refused", message)
            .at(&own.place)
            .fix("define it alike in both, or give it another name or scope"))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut beans = BEANS.lock();
        let Some(entry) = beans.get_mut(&self.key) else {
            return;
        };
        entry.claims -= 1;
        if entry.claims == 0 {
            beans.remove(&self.key);
        }
    }
}

fn has_same_sandbox(one: &Definition, other: &Definition) -> bool {
    one.grants.describe() == other.grants.describe()
        && one.grants.data_sources().eq(other.grants.data_sources())
        && one.grants.buckets().eq(other.grants.buckets())
        && one.settings.allow.config == other.settings.allow.config
        && one.settings.limits == other.settings.limits
        && one.settings.role == other.settings.role
}
