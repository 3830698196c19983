//! Uses each part of the SDK that is not about HTTP.

use std::time::Duration;

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::serde::Deserialize;
use wasmboot_sdk::{context, messages};

bindings!(
    inline = "
    package test:web;

    interface tally { next: func() -> u32; }

    interface toolbox {
        flags marks { is-gift, urgent }
        record parcel { weight-grams: u32, marks: marks }

        settings: func() -> string;
        survey: func() -> list<string>;
        look-up: func(bean: string) -> result<u32, string>;
        send: func(parcel: parcel) -> result<list<string>, string>;
        weigh: func(parcel: parcel);
        divide: func(by: u32) -> u32;
    }

    world toolbox-bean { import tally; export toolbox; }"
);

#[derive(Debug, Settings)]
#[expect(dead_code, reason = "`settings` shows them")]
struct Config {
    /// Who ${is} greeted.
    name: String,
    #[setting(default = 3, max = 10)]
    retries: u8,
    #[setting(default = "1.5s")]
    pause: Duration,
    #[setting(default = "1KiB", size)]
    buffer: u64,
    #[setting(default = ["a", "b"], one_of = ["a", "b", "c"])]
    kinds: Vec<String>,
    #[setting(min = -0.5)]
    ratio: Option<f32>,
    #[setting(default = false)]
    is_loud: bool,
}

#[derive(Default)]
struct Toolbox {
    heard: Vec<String>,
}

#[derive(Deserialize)]
#[serde(crate = "wasmboot_sdk::serde")]
struct Marked {
    marks: Vec<String>,
}

#[bean(
    scope = "singleton",
    qualifiers = "tools",
    wire(tally(all, optional)),
    when(expression = "property('toolbox.is-there', true)")
)]
impl toolbox::Guest for Toolbox {
    fn settings() -> String {
        format!("{:?}", Config::get())
    }

    fn survey() -> Vec<String> {
        let counts = tally::IMPORT.all().map(|bean| format!("{bean}: {}", tally::next()));
        counts.chain([format!("wired: {}", tally::IMPORT.is_wired())]).collect()
    }

    fn look_up(bean: String) -> Result<u32, String> {
        Ok(tally::IMPORT.with(&bean, tally::next)?)
    }

    fn send(&self, parcel: Parcel) -> Result<Vec<String>, String> {
        events::publish("parcel-sent", &parcel)?;
        Ok(self.heard.clone())
    }

    #[listen("parcel-sent", condition = "event.weightGrams > 100", queue = 10)]
    fn weigh(parcel: Parcel) {
        warn!("heavy: {parcel:?}");
    }

    fn divide(by: u32) -> u32 {
        100 / by
    }

    #[init]
    fn begin() -> Result<(), String> {
        debug!("init of {} in {}", context::bean_name(), context::id());
        if Config::get().retries == 0 {
            Err("it would never try".to_owned())
        } else {
            Ok(())
        }
    }

    #[destroy]
    fn end(&self) {
        debug!("destroy, having heard {:?}", self.heard);
    }
}

#[bean]
impl Toolbox {
    #[ready]
    fn ready() {
        debug!("ready");
    }

    #[start]
    fn start() {
        debug!("start");
    }

    #[stop]
    fn stop() {
        debug!("stop");
    }

    #[runner]
    fn run(arguments: Arguments) -> Result<u8, std::num::ParseIntError> {
        info!(
            "{}",
            messages::get("greeting", &[&Config::get().name, &arguments.positional.len()])
        );
        arguments.option("code").unwrap_or("0").parse()
    }

    #[listen("parcel-*", queue = 10, order = -1)]
    fn hear(&mut self, event: String, payload: Marked) {
        self.heard.push(format!("{event} {:?}", payload.marks));
    }
}
