//! An aspect written with the SDK's attributes, whose pointcuts are properties under its name.

use wasmboot_sdk::aspect::Call;
use wasmboot_sdk::prelude::*;
use wasmboot_sdk::serde_json::{self, Value};

bindings!(
    inline = "
    package test:clerk@1.0.0;
    interface clerk {
        enum reason { sold-out, too-late }
        variant problem { declined(string), stock(reason), internal(string) }
        perform: func(script: string) -> result<string, problem>;
    }
    world watcher { import clerk; }"
);

#[derive(Settings)]
struct Config {
    /// JSON, for the around advice.
    arguments: Option<String>,
    result: Option<String>,
    /// A script for the before advice.
    script: Option<String>,
}

struct Watcher;

fn json(text: &Option<String>) -> Option<Value> {
    text.as_ref().map(|text| serde_json::from_str(text).unwrap())
}

#[bean(wire(clerk(all, optional, lazy)))]
impl Watcher {
    #[before("${watcher.before:}")]
    fn enter(call: &Call) -> wasmboot_sdk::Result<()> {
        let Call {
            bean,
            interface,
            function,
            annotations,
            bean_annotations,
            parameters,
            ..
        } = call;
        info!(
            "{bean} {interface} {function} {} {annotations:?} {bean_annotations:?} {parameters:?}",
            call.arguments::<Value>()?
        );
        for script in Config::get().script.iter() {
            info!("{:?}", clerk::perform(script));
        }
        Ok(())
    }

    #[after_returning("${watcher.after-returning:}")]
    fn praise(call: &Call) -> wasmboot_sdk::Result<()> {
        call.returned::<Value>()
            .map(|result| info!("{} returned {result}", call.function))
    }

    #[after_throwing("${watcher.after-throwing:}")]
    fn blame(call: &Call) {
        info!(
            "{} threw {}",
            call.function,
            call.returned::<Value>()
                .map_or_else(String::from, |result| result.to_string())
        );
    }

    #[after("${watcher.after:}")]
    fn meddle(call: &Call) -> wasmboot_sdk::Result<()> {
        call.proceed()
    }

    #[around("${watcher.around:}")]
    fn change(call: &Call) -> wasmboot_sdk::Result<()> {
        match (json(&Config::get().arguments), json(&Config::get().result)) {
            (Some(arguments), _) => call.proceed_with(&arguments),
            (_, Some(result)) => call.reply(&result),
            _ => call.proceed(),
        }
    }
}
