//! The actor's lifecycle callbacks and its listeners.

use crate::exports::test::actor::listener;
use crate::exports::wasmboot::bean::{lifecycle, phased, runner, singletons};
use crate::exports::wasmboot::context::messages;
use crate::{Actor, called, config, script};

impl lifecycle::Guest for Actor {
    fn init() -> Result<(), String> {
        script::perform(&config("before-init").unwrap_or_default())?;
        called("init", "").map(drop)
    }

    fn destroy() -> Result<(), String> {
        called("destroy", "").map(drop)
    }
}

impl singletons::Guest for Actor {
    fn ready() -> Result<(), String> {
        called("singletons-ready", "").map(drop)
    }
}

impl phased::Guest for Actor {
    fn start() -> Result<(), String> {
        called("start", "").map(drop)
    }

    fn stop() -> Result<(), String> {
        called("stop", "").map(drop)
    }
}

impl runner::Guest for Actor {
    fn run(arguments: runner::Arguments) -> Result<u8, String> {
        let runner::Arguments {
            raw,
            options,
            positional,
        } = arguments;
        let details = if raw.is_empty() {
            String::new()
        } else {
            format!("{options:?} {positional:?}")
        };
        Ok(called("run", &details)?.parse().unwrap_or(0))
    }
}

impl listener::Guest for Actor {
    fn hear(name: String, details: listener::Details) -> Result<(), String> {
        let id = details.order_id.map(|id| id.to_string()).unwrap_or_default();
        called("heard", &format!("{name} {id}")).map(drop)
    }

    fn hear_number(number: u32) {
        _ = called("heard-number", &number.to_string());
    }

    fn warm_up() -> Result<(), String> {
        called("custom-init", "").map(drop)
    }

    fn cool_down() {
        _ = called("custom-destroy", "");
    }
}

impl messages::Guest for Actor {
    fn get(key: String, _: Vec<String>, _: Option<String>) -> Option<String> {
        Some(key.to_uppercase())
    }
}
