//! Performs scripts of SQL, transactions and calls of other clerks.
//!
//! Steps are separated by `|`, and a nested script is enclosed in `[` and `]`. The steps' results are joined by `; `.

use std::cell::Cell;
use std::time::Duration;

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::sql::{ToValue, Value};
use wasmboot_sdk::transaction::{self, Propagation, Transaction};
use wasmboot_sdk::{context, security, serde_json};

bindings!(
    inline = "
    package test:clerk@1.0.0;
    interface clerk {
        enum reason { sold-out, too-late }
        variant problem { declined(string), stock(reason), internal(string) }

        perform: func(script: string) -> result<string, problem>;
        look-up: func(id: u32, script: string) -> result<string, problem>;
        change: func(id: u64, script: string) -> result<string, problem>;
        post: func(script: string) -> result<_, problem>;
        hear: func(script: string) -> result<_, problem>;
        tick: func() -> result<_, problem>;
    }
    world clerk-bean { import clerk; export clerk; }"
);

#[derive(Settings)]
struct Config {
    #[setting(default = "count")]
    tick: String,
    source: Option<String>,
}

type Outcome = Result<String, Problem>;

#[derive(Default)]
struct Clerk {
    count: Cell<u32>,
}

#[bean(wire(clerk(all, optional, lazy)))]
impl clerk::Guest for Clerk {
    fn perform(&self, script: String) -> Outcome {
        let mut depth = 0;
        let steps = script.split(|c| {
            depth += i32::from(c == '[') - i32::from(c == ']');
            c == '|' && depth == 0
        });
        let mut outputs = steps
            .map(|step| self.step(step.trim()))
            .collect::<Result<Vec<_>, _>>()?;
        outputs.retain(|output| !output.is_empty());
        Ok(outputs.join("; "))
    }

    fn look_up(&self, _id: u32, script: String) -> Outcome {
        self.perform(script)
    }

    fn change(&self, _id: u64, script: String) -> Outcome {
        self.perform(script)
    }

    fn post(&self, script: String) -> Result<(), Problem> {
        self.perform(script).map(|output| info!("{output}"))
    }

    fn hear(&self, script: String) -> Result<(), Problem> {
        self.post(script)
    }

    fn tick(&self) -> Result<(), Problem> {
        self.post(Config::get().tick.clone())
    }
}

impl Clerk {
    fn step(&self, step: &str) -> Outcome {
        let (verb, rest) = step.split_once(' ').unwrap_or((step, ""));
        let (words, inner) = rest.split_once('[').map_or((rest, ""), |(words, inner)| {
            (words.trim(), inner.strip_suffix(']').unwrap_or(inner))
        });
        let nothing = |()| String::new();
        match verb {
            "" => Ok(String::new()),
            "say" => Ok(rest.to_owned()),
            "name" => Ok(context::bean_name()),
            "count" => Ok((self.count.replace(self.count.get() + 1) + 1).to_string()),
            "who" => {
                Ok(security::principal()
                    .map_or("nobody".to_owned(), |it| format!("{} {}", it.name, it.roles.join("+"))))
            }
            "sleep" => {
                std::thread::sleep(Duration::from_millis(rest.parse().unwrap()));
                Ok(String::new())
            }
            // Repeats a script until it succeeds. The bean's time-out is the deadline.
            "until" => {
                while self.perform(inner.to_owned()).is_err() {
                    std::thread::sleep(Duration::from_millis(10));
                }
                Ok(String::new())
            }
            "log" => self
                .perform(inner.to_owned())
                .map(|output| info!("{output}"))
                .map(nothing),
            // A database's message is redacted in responses, unless it is disguised.
            "reversed" => Ok(self.perform(inner.to_owned())?.chars().rev().collect()),
            "fail" => Err(Problem::Declined(rest.to_owned())),
            "sold-out" => Err(Problem::Stock(Reason::SoldOut)),
            "too-late" => Err(Problem::Stock(Reason::TooLate)),
            "fail-until" if self.step("count")?.parse::<u32>().unwrap() < rest.parse().unwrap() => {
                Err(Problem::Declined("not yet".to_owned()))
            }
            "fail-until" => Ok(format!("at {rest}")),
            "trap" => std::process::abort(),
            "try" => Ok(self
                .perform(inner.to_owned())
                .unwrap_or_else(|problem| format!("caught {}", describe(problem)))),
            "publish" => Ok(events::publish(words, inner).map(nothing)?),
            "tell" => {
                let outcome = self.perform(inner.to_owned());
                events::publish(
                    words,
                    &outcome
                        .clone()
                        .unwrap_or_else(|problem| format!("caught {}", describe(problem))),
                )?;
                outcome
            }
            "call" => call(words, inner),
            "status" => Ok(status()),
            "mark" => Ok(transaction::set_rollback_only().map(nothing)?),
            "begin" => options(words).run(|| self.perform(inner.to_owned())),
            "sql" | "rows" => Ok(statement(verb, rest)?),
            "kind" => Ok(statement("sql", rest).unwrap_or_else(|error| format!("{:?}", error.kind))),
            _ => panic!("there is no step `{verb}`"),
        }
    }
}

fn describe(problem: Problem) -> String {
    match problem {
        Problem::Declined(text) | Problem::Internal(text) => text,
        Problem::Stock(reason) => format!("{reason:?}"),
    }
}

/// `BEAN`, `BEAN post`, `BEAN look-up ID` or `BEAN change ID`.
fn call(words: &str, script: &str) -> Outcome {
    use imports::clerk as other;
    let words: Vec<_> = words.split(' ').collect();
    let outcome = other::IMPORT.with(words[0], || match words[1..] {
        ["post"] => other::post(script).map(|()| String::new()),
        ["look-up", id] => other::look_up(id.parse().unwrap(), script),
        ["change", id] => other::change(id.parse().unwrap(), script),
        _ => other::perform(script),
    });
    outcome?.map_err(|problem| serde_json::from_value(serde_json::json!(problem)).unwrap())
}

fn status() -> String {
    let Some(it) = transaction::current() else {
        return "none".to_owned();
    };
    let flags = [
        (it.is_new, " new"),
        (it.has_savepoint, " savepoint"),
        (it.is_read_only, " read-only"),
        (it.is_rollback_only, " rollback-only"),
        (it.is_completed, " completed"),
    ];
    flags
        .iter()
        .filter(|(is_set, _)| *is_set)
        .fold(it.name.clone(), |text, (_, word)| text + word)
}

fn options(words: &str) -> Transaction {
    words
        .split_whitespace()
        .fold(Transaction::new(), |options, word| match word {
            "nested" => options.propagation(Propagation::Nested),
            "requires-new" => options.propagation(Propagation::RequiresNew),
            "read-only" => options.read_only(),
            other => match other.parse() {
                Ok(millis) => options.timeout(Duration::from_millis(millis)),
                Err(_) => options.datasource(other),
            },
        })
}

/// Arguments follow `<-`, each after a comma.
fn statement(verb: &str, text: &str) -> Result<String, sql::Error> {
    let (text, arguments) = text.split_once(" <- ").unwrap_or((text, ""));
    let value = |word: &str| match (word, word.strip_prefix("0x")) {
        ("null", _) => Value::Null,
        (_, Some(hex)) => Value::Blob(
            (0..hex.len())
                .step_by(2)
                .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
                .collect(),
        ),
        _ => (word.parse().map(Value::Integer).ok())
            .or(word.parse().map(Value::Real).ok())
            .or(word.parse().map(Value::Boolean).ok())
            .unwrap_or(Value::Text(word.to_owned())),
    };
    let values: Vec<Value> = arguments
        .split(", ")
        .filter(|word| !word.is_empty())
        .map(value)
        .collect();
    let arguments: Vec<&dyn ToValue> = values.iter().map(|value| value as _).collect();
    let source = sql::on(Config::get().source.as_deref().unwrap_or("default"));
    if verb == "sql" {
        return source.execute(text, &arguments).map(|_| String::new());
    }
    let rows: Vec<serde_json::Map<_, _>> = source.query(text, &arguments)?;
    let cell = |(name, value): (&String, &serde_json::Value)| format!("{name}={}", value.to_string().replace('"', "'"));
    Ok(format!(
        "({})",
        Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.iter().map(cell)).join(" "))).join(", ")
    ))
}
