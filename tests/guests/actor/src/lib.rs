//! A bean that runs scripts from its configuration or its caller, in every role that a bean can have.
//!
//! The tests hide the `wasmboot:*` exports that a bean should not have. Each callback reports its name and then runs
//! the script in `on.NAME`.

mod callbacks;
mod extensions;
mod script;

use exports::test::actor::{first, second};

wit_bindgen::generate!({
    path: [
        "../../../wit/wasi/config.wit",
        "../../../wit/wasi/logging.wit",
        "../../../wit/bean.wit",
        "../../../wit/context.wit",
        "../../../wit/extension.wit",
        "../wit/actor.wit",
    ],
    world: "test:actor/actor",
    generate_all,
});

/// Actors are wired to each other only where a test says so.
const METADATA: &[u8] = b"default-candidate = false
wire.first.optional = true
wire.second.optional = true
wire.trace.optional = true
";

#[cfg_attr(target_arch = "wasm32", unsafe(link_section = "wasmboot"))]
#[used]
static SECTION: [u8; METADATA.len()] = *METADATA.first_chunk().unwrap();

struct Actor;
export!(Actor);

impl first::Guest for Actor {
    fn perform(script: String) -> Result<String, String> {
        script::perform(&script)
    }

    fn insist(script: String) -> String {
        script::perform(&script).unwrap()
    }
}

impl second::Guest for Actor {
    fn perform_too(script: String) -> Result<String, String> {
        script::perform(&script)
    }
}

fn config(key: &str) -> Option<String> {
    wasi::config::store::get(key).unwrap()
}

/// The items of a list in the configuration.
fn list(key: &str) -> Vec<String> {
    (0..).map_while(|index| config(&format!("{key}[{index}]"))).collect()
}

/// Each `key=value` of a text.
fn pairs(text: &str) -> Vec<(String, String)> {
    let pairs = text.split_whitespace().filter_map(|pair| pair.split_once('='));
    pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect()
}

/// Reports a callback to the `trace` bean or else to the log, and runs its script.
fn called(callback: &str, details: &str) -> Result<String, String> {
    if wasmboot::context::beans::providers("trace").is_empty() {
        println!("{callback} {details}")
    } else {
        test::actor::trace::note(format!("{callback} {} {details}", wasmboot::context::info::bean_name()).trim())
    }
    script::perform(&config(&format!("on.{callback}")).unwrap_or_default())
}
