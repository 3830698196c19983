//! The table `transactional`, and which one applies to a function.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use wasmboot_config::environment::{Duration, Located};
use wasmboot_core::context::Function;

use crate::settings::{BeanSettings, FunctionSettings, RuleSettings};

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TransactionSettings {
    /// `false` takes it away.
    pub enabled: bool,
    /// What it does about the caller's transaction.
    pub propagation: Propagation,
    /// The level of a new transaction. SQLite's is always `serializable`.
    pub isolation: Isolation,
    /// A new transaction refuses writes. On SQLite it then runs beside the writer.
    pub read_only: bool,
    /// How long a new transaction may take. 0 leaves it to the beans' limits.
    pub timeout: Duration,
    /// The data source.
    pub datasource: Option<Located<String>>,
    /// The cases of its error that do not roll back. `*` is all.
    pub no_rollback_for: Vec<Located<String>>,
    /// The exceptions to `no-rollback-for`. The innermost case that is named decides.
    pub rollback_for: Vec<Located<String>>,
}

impl Default for TransactionSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            propagation: Propagation::Required,
            isolation: Isolation::Default,
            read_only: false,
            timeout: Duration::default(),
            datasource: None,
            no_rollback_for: Vec::new(),
            rollback_for: Vec::new(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Propagation {
    Required,
    Supports,
    Mandatory,
    RequiresNew,
    NotSupported,
    Never,
    Nested,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Isolation {
    Default,
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

/// Returns a function's own settings, or else its bean's, or else those of the first rule of `app.advice` that has any.
/// Returns `None` if the function is not transactional.
pub(crate) fn settings_of<'a>(function: Function<'a, FunctionSettings>) -> Option<&'a TransactionSettings> {
    let definition = &function.bean.definition;
    let own = function.settings.transactional.as_ref();
    let follows_its_bean = !function.is_callback() && definition.delegate_of(function.id).is_none();
    let from_bean = definition.bean_settings::<BeanSettings>().transactional.as_ref();
    let from_rule = || {
        function
            .rules::<RuleSettings>()
            .find_map(|rule| rule.transactional.as_ref())
    };
    let settings = &own
        .or(from_bean.filter(|_| follows_its_bean))
        .or_else(from_rule)?
        .value
        .0;
    settings.enabled.then_some(settings)
}
