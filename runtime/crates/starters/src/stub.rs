//! The `stub` factory: a bean whose functions give fixed answers.

use std::future::ready;
use std::sync::Arc;

use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::Properties;
use wasmboot_core::context::{Bootstrap, Call, Extensions, Factory, Initializer, Interceptor};
use wasmboot_core::plan::Definition;
use wasmboot_sandbox::{FunctionId, Type, Val, Values};

pub struct Stub;

impl Initializer for Stub {
    fn initialize(&self, extensions: &mut Extensions, _: &Properties<'_>, _: &Bootstrap) -> Result<(), BoxError> {
        extensions.factories.insert("stub".to_owned(), Arc::new(Self));
        Ok(())
    }
}

impl Factory for Stub {
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        let (name, signature) = definition.world.exported(function);
        let settings = definition.functions.get(&function).cloned().unwrap_or_default();
        let types = signature.results().to_vec();
        let answer = match (settings.fails, settings.returns) {
            (Some(message), _) => Err(message),
            _ if types.is_empty() => Ok(Vec::new()),
            (None, None) => Err(format!("it is a stub, and was given no result for `{name}`")),
            (None, Some(text)) => Ok(read(&types, &text).map_err(|reason| {
                Problem::error(
                    "invalid-value",
                    format!(
                        "what `{name}` of `{}` returns is not a {}: {reason}",
                        definition.name, types[0]
                    ),
                )
                .at(&text.place)
                .fix(r#"write it in WAVE, such as 'ok({id: 1, name: "tea"})'"#)
            })?),
        };
        Ok(Arc::new(move |call: Call| {
            let values = answer
                .clone()
                .and_then(|values| Values::encode(&types, &values).map_err(|error| error.to_string()));
            ready(values.map(|values| call.reply_with(values)).map_err(|reason| {
                call.fail(reason)
                    .fix("give the stub's function a `returns`, and no `fails`")
            }))
        }))
    }
}

/// A string needs no second pair of quotes.
fn read(types: &[Type], text: &str) -> Result<Vec<Val>, String> {
    match Values::from_wave(types, text) {
        Err(_) if types == [Type::String] => Ok(vec![Val::String(text.to_owned())]),
        values => values?.decode(types).map_err(|error| error.to_string()),
    }
}
