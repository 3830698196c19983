//! The core's settings for advice: the kinds of an aspect's advice, rules by pointcut, and introductions.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use wasmboot_config::environment::Located;

use super::Tables;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum TransactionPhase {
    BeforeCommit,
    AfterCommit,
    AfterRollback,
    AfterCompletion,
}

/// The kinds of advice, in the order that those of one aspect are nested.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum AdviceKind {
    Around,
    Before,
    After,
    AfterReturning,
    AfterThrowing,
}

impl AdviceKind {
    pub const ALL: [Self; 5] = [
        Self::Around,
        Self::Before,
        Self::After,
        Self::AfterReturning,
        Self::AfterThrowing,
    ];

    pub fn key(self) -> &'static str {
        ["around", "before", "after", "after-returning", "after-throwing"][self as usize]
    }
}

/// Built-in advice for all that a pointcut matches.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AdviceRule {
    /// The functions that it applies to.
    pub pointcut: Located<String>,
    /// The keys that starters claim.
    #[serde(skip)]
    pub of_starters: Tables,
    /// Whether it has a key that protects the functions.
    #[serde(skip)]
    pub is_guard: bool,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Introduction {
    /// Each bean with a function that this matches gets the interface.
    pub pointcut: Located<String>,
    /// The interface, which may be named without its version.
    pub interface: Located<String>,
    /// The bean that answers its calls. A prototype has one instance for each match.
    pub bean: Located<String>,
}
