//! An exported function of a planned bean, as starters and aspects see it.

use std::sync::Arc;

use wasmboot_config::diagnostics::{Problem, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_sandbox::{FunctionId, Signature, Type, is_same_name};

use crate::context::Bean;
use crate::plan::{FunctionSettings, SettingsType};

/// A function with one type of its settings. It is displayed as "`name` of `bean`".
pub struct Function<'a, T = FunctionSettings> {
    /// The bean that exports it.
    pub bean: &'a Arc<Bean>,
    /// Identifies it among the bean's exports.
    pub id: FunctionId,
    /// Its settings, or their defaults.
    pub settings: &'a T,
}

impl<T> Clone for Function<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Function<'_, T> {}

impl<'a, T: SettingsType> Function<'a, T> {
    /// Returns every exported function of a bean, with its settings of this type.
    pub fn of_bean(bean: &'a Arc<Bean>) -> impl Iterator<Item = Self> {
        let functions = bean.definition.world.exported_functions();
        functions.map(move |id| Self {
            bean,
            id,
            settings: bean.definition.function_settings(id),
        })
    }
}

impl<'a, T> Function<'a, T> {
    /// Returns the settings of this type in each rule of `app.advice` that matches it.
    pub fn rules<R: SettingsType>(self) -> impl Iterator<Item = &'a R> + use<'a, R, T> {
        self.bean.definition.rule_settings(self.id)
    }

    /// Whether it is a callback that only wasmboot calls. What a bean sets for all its functions does not apply to those.
    pub fn is_callback(self) -> bool {
        self.bean.definition.world.exports[self.id.port].is_infrastructure()
    }

    /// Returns its name, without the interface.
    pub fn name(self) -> &'a str {
        self.bean.definition.world.exported(self.id).0
    }

    /// Returns its type.
    pub fn signature(self) -> &'a Signature {
        self.bean.signature(self.id)
    }

    /// Checks that its error has a case that the user has named.
    pub fn check_error_case(self, name: &Located<String>) -> Result<(), Problem> {
        let cases = self.signature().error_cases();
        if cases.iter().any(|case| is_same_name(case, name)) {
            return Ok(());
        }
        let fix = if cases.is_empty() {
            "make its error a variant or an enum".to_owned()
        } else {
            format!("name one of {}", quoted_list(&cases))
        };
        let message = format!("the error of {self} has no case `{}`", name.value);
        Err(Problem::error("invalid-value", message).at(&name.place).fix(fix))
    }

    /// Refuses a function that passes resources or streams, for advice that stores or repeats values. `key` names the
    /// advice.
    pub fn require_plain_values(self, key: &str) -> Result<(), Problem> {
        let signature = self.signature();
        let has_streams = signature
            .types()
            .flat_map(|ty| ty.all())
            .any(|ty| matches!(ty, Type::Concurrent(_)));
        if signature.handles().is_empty() && !has_streams {
            Ok(())
        } else {
            Err(Problem::error(
                "unsupported",
                format!("{self} has `{key}`, but passes resources or streams, which can be passed only once"),
            )
            .fix(format!("put `{key}` on a function of plain values")))
        }
    }
}

impl<T> std::fmt::Display for Function<'_, T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "`{}` of `{}`", self.name(), self.bean.name())
    }
}
