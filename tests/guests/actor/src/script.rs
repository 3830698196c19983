//! Commands separated by `;`. A script returns its commands' results, joined by `; `. In a command that is forwarded to
//! another bean, `|` stands for that bean's `;`.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use crate::test::actor::{first, second};
use crate::wasi::config::store;
use crate::wasi::logging::logging::{Level, log};
use crate::wasmboot::context::{beans, events, info, messages};
use crate::wasmboot::extension::invocation;
use crate::{config, pairs};

static COUNT: AtomicU32 = AtomicU32::new(0);

pub fn perform(script: &str) -> Result<String, String> {
    let commands = script.split(';').map(str::trim).filter(|command| !command.is_empty());
    let mut results = commands.map(command).collect::<Result<Vec<_>, _>>()?;
    results.retain(|result| !result.is_empty());
    Ok(results.join("; "))
}

fn word(text: &str) -> (&str, &str) {
    text.split_once(' ').unwrap_or((text, ""))
}

fn command(text: &str) -> Result<String, String> {
    let (name, rest) = word(text);
    let (head, tail) = word(rest);
    let given = |word: &'static str, text| Some(text).filter(|text| *text != word);
    let nothing = |()| String::new();
    let io = |error: std::io::Error| error.kind().to_string();
    Ok(match name {
        "say" => rest.to_owned(),
        "fail" => return Err(rest.to_owned()),
        "try" => command(rest).unwrap_or_else(|error| format!("[{error}]")),
        "print" => {
            println!("{}", command(rest)?);
            nothing(())
        }
        "count" => (COUNT.fetch_add(1, Ordering::Relaxed) + 1).to_string(),

        "first" => first::perform(&rest.replace('|', ";"))?,
        "second" => second::perform_too(&rest.replace('|', ";"))?,
        "insist" => first::insist(rest),
        "last" if beans::providers("first").is_empty() => command(rest)?,
        "last" | "again" => first::perform(text)?,

        "abort" => std::process::abort(),
        "panic" => give_up(rest),
        "spin" => loop {
            std::hint::black_box(());
        },
        "recurse" => recurse(0).to_string(),
        "sleep" => {
            std::thread::sleep(Duration::from_millis(rest.parse().unwrap()));
            nothing(())
        }
        "allocate" => std::hint::black_box(vec![1_u8; rest.parse::<usize>().unwrap() << 20])
            .len()
            .to_string(),

        "config" => config(rest).unwrap_or("unset".to_owned()),
        "configs" => joined(store::get_all().unwrap().into_iter()),
        "variables" => joined(std::env::vars()),
        "read" => std::fs::read_to_string(rest).map_err(io)?,
        "write" => std::fs::write(head, tail).map(nothing).map_err(io)?,

        "log" => {
            let level = [
                Level::Trace,
                Level::Debug,
                Level::Info,
                Level::Warn,
                Level::Error,
                Level::Critical,
            ][head.parse::<usize>().unwrap()];
            log(level, "", &command(tail)?);
            nothing(())
        }

        "name" => info::bean_name(),
        "tenant" => info::tenant().unwrap_or("nobody".to_owned()),
        "info" => format!("{} {:?} {:?}", info::context_id(), info::profiles(), info::arguments()),
        "providers" => format!("{:?}", beans::providers(rest)),
        "select" => beans::select(head, given("-", word(tail).0), &pairs(tail)).map(nothing)?,
        "publish" => events::publish(head, tail).map(nothing)?,
        "message" => {
            let (locale, arguments) = word(tail);
            let arguments: Vec<String> = arguments.split_whitespace().map(str::to_owned).collect();
            messages::get(head, &arguments, given("-", locale)).unwrap_or("none".to_owned())
        }

        "arguments" => invocation::arguments()?,
        "proceed" => invocation::proceed(given("", rest)).map(nothing)?,
        "returned" => invocation::returned()?,
        _ => panic!("there is no command {name}"),
    })
}

fn joined(pairs: impl Iterator<Item = (String, String)>) -> String {
    pairs
        .map(|(key, value)| format!("{key}={value}"))
        .collect::<Vec<_>>()
        .join(" ")
}

#[inline(never)]
fn give_up(reason: &str) -> ! {
    panic!("{reason}")
}

fn recurse(depth: u64) -> u64 {
    if std::hint::black_box(depth) == u64::MAX {
        0
    } else {
        std::hint::black_box(recurse(depth + 1)) + 1
    }
}
