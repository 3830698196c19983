//! What the starters have declared about manifests. It is all that planning knows of them.

use wasmboot_config::diagnostics::Problems;
use wasmboot_config::environment::{Cursor, View};

use super::advice::AdviceRule;
use super::tables::TableSchema;
use super::{BeanSettings, FunctionSettings};

/// Tests the table of a function, before it is bound.
pub type FunctionTest = fn(&Cursor<'_>) -> bool;
/// Reports what binding cannot see in the table of a function.
pub type FunctionLint = fn(&Cursor<'_>, &mut Problems);

pub struct Schema {
    pub root: TableSchema,
    pub bean: TableSchema,
    pub function: TableSchema,
    pub rule: TableSchema,
    /// Keys of a bean that neither its metadata nor a post-processor that is a bean may set.
    pub(crate) manifest_only_keys: Vec<&'static str>,
    /// Keys of a function that tell a factory what the function does.
    pub(crate) implementing_keys: Vec<&'static str>,
    /// Interfaces whose exporters need the infrastructure role.
    pub(crate) privileged_exports: Vec<&'static str>,
    /// The keys of a rule in `app.advice` that protect the functions that it matches.
    pub(crate) guarding_rule_keys: Vec<&'static str>,
    pub(crate) markers: Vec<(&'static str, FunctionTest)>,
    pub(crate) function_lints: Vec<FunctionLint>,
}

impl Default for Schema {
    fn default() -> Self {
        let mut schema = Self {
            root: TableSchema::default(),
            bean: TableSchema::default(),
            function: TableSchema::default(),
            rule: TableSchema::default(),
            manifest_only_keys: Vec::new(),
            implementing_keys: Vec::new(),
            privileged_exports: Vec::new(),
            guarding_rule_keys: Vec::new(),
            markers: Vec::new(),
            function_lints: Vec::new(),
        };
        schema.bean.add_own::<BeanSettings>("");
        schema.function.add_own::<FunctionSettings>("");
        schema.rule.add_own::<AdviceRule>("");
        schema
    }
}

impl Schema {
    pub(super) fn bind_bean<'a>(&self, view: View<'a>, table: &Cursor<'a>, problems: &mut Problems) -> BeanSettings {
        let mut settings: BeanSettings = self.bean.bind_own(view, table, "", problems);
        settings.of_starters = self.bean.bind(view, table, problems);
        settings
    }

    pub(super) fn bind_function<'a>(
        &self,
        view: View<'a>,
        table: &Cursor<'a>,
        problems: &mut Problems,
    ) -> FunctionSettings {
        let mut settings: FunctionSettings = self.function.bind_own(view, table, "", problems);
        settings.of_starters = self.function.bind(view, table, problems);
        settings
    }

    /// Binds the list at `app.advice`.
    pub(crate) fn bind_rules(&self, view: View<'_>, problems: &mut Problems) -> Vec<AdviceRule> {
        let mut rules = Vec::new();
        for item in view.at("app.advice").items() {
            let mut rule: AdviceRule = self.rule.bind_own(view, &item, "", problems);
            rule.of_starters = self.rule.bind(view, &item, problems);
            rule.is_guard = self.guarding_rule_keys.iter().any(|key| item.child(key).exists());
            rules.push(rule);
        }
        rules
    }
}
