//! Expressions in conditions, in the syntax of Jinja.

use std::sync::LazyLock;

use minijinja::{Environment, UndefinedBehavior, Value};

use crate::diagnostics::Problem;

/// Roughly the number of operations that one evaluation may take.
const FUEL: u64 = 50_000;
/// The parser recurses for each sign in `---1`, so this also bounds its stack.
const MAX_LENGTH: usize = 1024;

static ENGINE: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut engine = Environment::new();
    engine.set_undefined_behavior(UndefinedBehavior::Strict);
    engine.set_fuel(Some(FUEL));
    engine
});

pub(crate) struct Expression(minijinja::Expression<'static, 'static>);

impl Expression {
    pub fn parse(text: &str) -> Result<Self, Problem> {
        let parsed = match text.len() {
            ..=MAX_LENGTH => ENGINE
                .compile_expression_owned(text.to_owned())
                .map_err(|error| reason(&error)),
            _ => Err(format!("it is longer than {MAX_LENGTH} bytes")),
        };
        parsed.map(Self).map_err(|reason| {
            Problem::error(
                "invalid-expression",
                format!("this is not a valid expression: {reason}"),
            )
            .fix("write it as in Jinja, with `and`, `or`, `not`, `==`, `<` and `in`")
        })
    }

    pub fn holds(&self, variables: Value) -> Result<bool, String> {
        match self.0.eval(variables).map_err(|error| reason(&error))? {
            value if value.is_undefined() => Err("it names something that is not defined".to_owned()),
            value => Ok(value.is_true()),
        }
    }
}

fn reason(error: &minijinja::Error) -> String {
    error.detail().map_or_else(|| error.kind().to_string(), str::to_owned)
}
