//! Reports what it sees of its caller and its request, and changes the response, as a script says.
//!
//! Steps are separated by commas, and their results are joined by spaces. `ask BEAN` forwards the remaining steps to
//! another bean.

use std::cell::Cell;
use std::time::Duration;

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::web::{Cookie, request, response, session};
use wasmboot_sdk::{messages, security};

bindings!(
    inline = "
    package test:mirror@1.0.0;
    interface mirror {
        show: func(script: string) -> result<string, string>;
        look-up: func(id: u32, script: string) -> result<string, string>;
        look-up-for: func(id: u32, user: string) -> string;
        change: func(id: u32) -> string;
    }
    world mirror-bean { import mirror; export mirror; }"
);

#[derive(Default)]
struct Mirror {
    count: Cell<u32>,
}

#[bean(wire(mirror(all, optional, lazy)))]
impl mirror::Guest for Mirror {
    fn show(&self, script: String) -> Result<String, String> {
        let mut steps = script.split(',');
        let mut outputs = Vec::new();
        while let Some(step) = steps.next() {
            let words: Vec<&str> = step.split(' ').collect();
            outputs.push(match words[..] {
                ["ask", bean] => ask(bean, &Vec::from_iter(steps.by_ref()).join(","))?,
                ["try", bean] => ask(bean, &Vec::from_iter(steps.by_ref()).join(",")).unwrap_or_else(|error| error),
                ["touch", bean] => ask(bean, "count")?,
                _ => self.step(&words)?,
            });
        }
        outputs.retain(|output| !output.is_empty());
        Ok(outputs.join(" "))
    }

    fn look_up(&self, _id: u32, script: String) -> Result<String, String> {
        self.show(script)
    }

    fn look_up_for(&self, _id: u32, user: String) -> String {
        format!("{} {user}", self.next())
    }

    fn change(&self, _id: u32) -> String {
        "changed".to_owned()
    }
}

impl Mirror {
    fn next(&self) -> u32 {
        self.count.set(self.count.get() + 1);
        self.count.get()
    }

    fn step(&self, words: &[&str]) -> Result<String, String> {
        let or_none = |value: Option<String>| Ok(value.unwrap_or("none".to_owned()));
        match *words {
            ["count"] => return Ok(self.next().to_string()),
            ["who"] => return or_none(security::principal().map(|principal| principal.name)),
            ["greet"] => return Ok(messages::get("greeting", &[])),
            ["header", name] => return or_none(request::header(name)),
            ["cookie", name] => return or_none(request::cookie(name)),
            ["request-id"] => return Ok(request::id()),
            ["session"] => return or_none(session::get("text")),
            ["set-session", text] => session::set("text", text)?,
            ["set-status", status] => response::set_status(status.parse().unwrap())?,
            ["add-header", name, value] => response::add_header(name, value)?,
            ["set-cookie"] => response::set_cookie(Cookie::new("visitor", &self.next().to_string()))?,
            ["set-body"] => response::set_body("a body")?,
            ["redirect", location] => response::redirect(location),
            ["sleep", millis] => std::thread::sleep(Duration::from_millis(millis.parse().unwrap())),
            ["log", text] => info!("{text}"),
            _ => panic!("there is no step {words:?}"),
        }
        Ok(String::new())
    }
}

fn ask(bean: &str, script: &str) -> Result<String, String> {
    imports::mirror::IMPORT.with(bean, || imports::mirror::show(script))?
}
