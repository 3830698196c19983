//! `when` and `profile`: whether a bean exists, and why.

mod expression;
mod on_beans;
mod on_environment;

use std::collections::HashMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use expression::{EXPRESSIONS, Expression};
pub(super) use on_beans::{Entry, Selection};
pub(super) use on_environment::check_static;

use wasmboot_config::environment::Located;

/// Every condition that is given must hold. Those about beans see the beans without conditions,
/// and those registered before this one.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct When {
    /// These beans exist.
    bean: Vec<String>,
    /// None of these beans exists.
    missing_bean: Vec<String>,
    /// Each of these interfaces has one provider, or one that is primary.
    single_candidate: Vec<String>,
    /// Another bean exports each of these interfaces.
    exported: Vec<String>,
    /// No other bean exports any of these interfaces.
    missing_export: Vec<String>,
    /// Another bean imports each of these interfaces.
    imported: Vec<String>,
    /// Each `key=value` has that value, and each plain `key` is set and not false.
    property: Vec<String>,
    /// These files or folders exist.
    resource: Vec<Located<PathBuf>>,
    /// The application is a web application, or is not.
    web: Option<bool>,
    /// This expression is true. It has `profiles` and `property("key", default)`.
    expression: Option<Located<String>>,
    /// wasmboot's version fits this requirement, such as `>=0.1`.
    version: Option<Located<String>>,
    /// Each of these condition beans says yes.
    verdict: Vec<String>,
}

/// What a condition says of a bean.
#[derive(Debug, Clone, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// Whether the bean may exist.
    pub holds: bool,
    /// Why, for `wasmboot check`.
    pub reason: String,
}

impl Verdict {
    fn negated(self) -> Self {
        Self::new(!self.holds, self.reason)
    }

    /// A verdict with its reason.
    pub fn new(holds: bool, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self { holds, reason }
    }
}

/// The verdicts so far, by the name of the bean and that of the condition bean.
pub type Verdicts = HashMap<(String, String), Verdict>;

/// The verdict of one of a bean's conditions.
#[derive(Debug, Clone, Serialize)]
pub struct Outcome {
    pub bean: String,
    pub holds: bool,
    pub reason: String,
}

impl Outcome {
    pub(super) fn new(bean: &str, holds: bool, reason: String) -> Self {
        let bean = bean.to_owned();
        Self { bean, holds, reason }
    }
}
