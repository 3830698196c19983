//! Implements a stub's function with a fixed result or a fixed failure.

use std::sync::Arc;

use async_trait::async_trait;

use super::settings::StubFunctionSettings;
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Call, Factory, Failure, Interceptor, Reply};
use wasmboot_core::plan::Definition;
use wasmboot_sandbox::{FunctionId, Type, Val, Values};

pub(super) struct StubFactory;

impl Factory for StubFactory {
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        Ok(Arc::new(StubFunction::new(definition, function)?))
    }
}

enum StubFunction {
    Returns { types: Vec<Type>, values: Vec<Val> },
    Fails { message: String },
}

impl StubFunction {
    fn new(definition: &Definition, function: FunctionId) -> Result<Self, Problem> {
        let settings: &StubFunctionSettings = definition.function_settings(function);
        if let Some(message) = &settings.fails {
            return Ok(Self::Fails {
                message: message.clone(),
            });
        }
        let (name, signature) = definition.world.exported(function);
        let types = signature.results().to_vec();
        let Some(result_type) = types.first() else {
            return Ok(Self::Returns {
                types,
                values: Vec::new(),
            });
        };
        let Some(text) = &settings.returns else {
            let message = format!("it is a stub, and was given no result for `{name}`");
            return Ok(Self::Fails { message });
        };
        let values = parse_result(&types, text).map_err(|reason| {
            let bean = &definition.name;
            let message = format!("what `{name}` of `{bean}` returns is not a {result_type}: {reason}");
            Problem::error("invalid-value", message)
                .at(&text.place)
                .fix(r#"write it in WAVE, such as 'ok({id: 1, name: "tea"})'"#)
        })?;
        Ok(Self::Returns { types, values })
    }
}

/// Parses WAVE. A string may be written without WAVE's quotes, since the manifest has quoted it already.
fn parse_result(types: &[Type], text: &Located<String>) -> Result<Vec<Val>, BoxError> {
    match Values::from_wave(types, text) {
        Ok(values) => Ok(values.decode(types)?),
        Err(_) if types == [Type::String] => Ok(vec![Val::String(text.value.clone())]),
        Err(error) => Err(error.into()),
    }
}

#[async_trait]
impl Interceptor for StubFunction {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let reason = match self {
            Self::Returns { types, values } => match Values::encode(types, values) {
                Ok(values) => return Ok(call.reply_with(values)),
                Err(error) => error.to_string(),
            },
            Self::Fails { message } => message.clone(),
        };
        Err(call
            .fail(reason)
            .fix("give the stub's function a `returns`, and no `fails`"))
    }
}
