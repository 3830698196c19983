//! Reads and validates the files in an application's `tests` folder.

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Table, Value};
use wasmboot_config::diagnostics::{Lookalike, Place, Problem, TextFile, nearest};
use wasmboot_config::policy::Policy;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    properties: Table,
    stubs: Stubs,
    /// The steps that each test begins with.
    before: Vec<Spanned<Step>>,
    test: Vec<Spanned<Step>>,
}

/// The results of stubs, by bean and then by function.
pub(super) type Stubs = IndexMap<String, IndexMap<String, StubResult>>;

#[derive(Clone, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "write the result in WAVE as a string, or { fails = \"message\" }"
)]
pub(super) enum StubResult {
    Returns(String),
    Fails { fails: String },
}

/// A call or a request. A `[[test]]` has the same keys, and is itself a step unless it only lists other steps.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Step {
    name: Option<String>,
    properties: Table,
    stubs: Stubs,
    step: Vec<Spanned<Step>>,
    pub call: Option<String>,
    pub request: Option<String>,
    pub headers: IndexMap<String, String>,
    pub json: Option<Value>,
    pub form: Option<Table>,
    pub body: Option<String>,
    pub expect: Expected,
    /// The values to save, each as a JSON pointer into the response's body or as the name of a header.
    pub save: IndexMap<String, String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Expected {
    pub returns: Option<String>,
    pub fails: Option<String>,
    pub status: Option<u16>,
    pub headers: IndexMap<String, String>,
    pub body: Option<String>,
    pub json: Option<Value>,
    pub contains: Texts,
    pub lacks: Texts,
}

#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "write a string, or a list of them")]
pub(super) enum Texts {
    One(String),
    Many(Vec<String>),
}

impl Default for Texts {
    fn default() -> Self {
        Self::Many(Vec::new())
    }
}

impl Texts {
    pub fn all(&self) -> &[String] {
        match self {
            Self::One(text) => std::slice::from_ref(text),
            Self::Many(texts) => texts,
        }
    }
}

pub struct Test {
    /// The name in the form `FILE::NAME`.
    pub name: String,
    pub(super) properties: Vec<(String, String)>,
    pub(super) place: Place,
    pub(super) stubs: Stubs,
    pub(super) steps: Vec<(Step, Place)>,
}

/// Flattens a value into the dotted keys and the texts that a form or properties have.
pub(super) fn flatten(key: &str, value: &Value, pairs: &mut Vec<(String, String)>) {
    match value {
        Value::Table(table) => {
            for (name, inner) in table {
                flatten(format!("{key}.{name}").trim_start_matches('.'), inner, pairs);
            }
        }
        Value::Array(items) if items.is_empty() => pairs.push((key.to_owned(), String::new())),
        Value::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                flatten(&format!("{key}[{index}]"), item, pairs);
            }
        }
        Value::String(text) => pairs.push((key.to_owned(), text.clone())),
        other => pairs.push((key.to_owned(), other.to_string())),
    }
}

/// Reads the tests of one file. `prefix` is the file's part of their names.
pub(super) fn read(path: &Path, prefix: &str) -> Result<Vec<Test>, Problem> {
    let source = Policy::process().read_text(path)?;
    let file: File = toml::from_str(&source.text).map_err(|error| parse_problem(&source, &error))?;
    let before = file
        .before
        .iter()
        .map(|step| validate_step(&source, step, false))
        .collect::<Result<Vec<_>, _>>()?;
    let mut tests: Vec<Test> = Vec::new();
    for entry in &file.test {
        let test = entry.get_ref();
        let place = source.place(entry.span());
        let Some(name) = &test.name else {
            return Err(invalid(&place, "this test has no name", "add name = \"what it shows\""));
        };
        let words = name
            .split(|c: char| c == ',' || c.is_whitespace())
            .filter(|word| !word.is_empty());
        let name = format!("{prefix}::{}", Vec::from_iter(words).join("_"));
        if tests.iter().any(|earlier| earlier.name == name) {
            return Err(invalid(&place, "an earlier test has this name too", "rename one"));
        }
        let mut properties = Vec::new();
        for table in [&file.properties, &test.properties] {
            flatten("", &Value::Table(table.clone()), &mut properties);
        }
        let mut stubs = file.stubs.clone();
        for (bean, functions) in &test.stubs {
            stubs.entry(bean.clone()).or_default().extend(functions.clone());
        }
        tests.push(Test {
            name,
            properties,
            stubs,
            place,
            steps: [before.clone(), steps(&source, entry)?].concat(),
        });
    }
    Ok(tests)
}

fn parse_problem(source: &Arc<TextFile>, error: &toml::de::Error) -> Problem {
    let span = error.span().unwrap_or_default();
    let line = source.line_at(span.start).1;
    if let Some(found) = Lookalike::outside_strings(&source.text[line.clone()]) {
        let message = format!("this is not valid TOML: there is {}", found.description());
        let fix = found.fix();
        return invalid(&source.place(found.shifted(line.start).span), &message, &fix);
    }
    let message = error.message();
    let fix = if message.starts_with("unknown field") {
        // serde quotes the unknown name first, and then the known ones.
        let mut names = message.split('`').skip(1).step_by(2);
        match names.next().and_then(|unknown| nearest(unknown, names)) {
            Some(similar) => format!("did you mean `{similar}`?"),
            None => "remove it; what a response must be goes in `expect`".to_owned(),
        }
    } else if message.contains("map, expected a sequence") {
        "write [[test]], [[test.step]] and [[before]] with two brackets".to_owned()
    } else if message.contains("expected u16") {
        "write the status as a number, without quotes".to_owned()
    } else if message.contains("expected a string") {
        format!(
            "write it as a string: '{}'",
            source.text.get(span.clone()).unwrap_or_default()
        )
    } else {
        "correct the file at this place".to_owned()
    };
    invalid(
        &source.place(span),
        &message.replace("unknown field", "unknown key"),
        &fix,
    )
}

fn invalid(place: &Place, message: &str, fix: &str) -> Problem {
    Problem::error("invalid-test", message).at(place).fix(fix)
}

fn steps(source: &Arc<TextFile>, test: &Spanned<Step>) -> Result<Vec<(Step, Place)>, Problem> {
    let keys = test.get_ref();
    let mut steps = Vec::new();
    if keys.step.is_empty() || keys.has_call_keys() || keys.has_request_keys() || keys.has_text_checks() {
        steps.push(validate_step(source, test, true)?);
    }
    for step in &keys.step {
        steps.push(validate_step(source, step, false)?);
    }
    Ok(steps)
}

/// A key that would be ignored is an error, since a skipped check would make the test pass.
fn validate_step(source: &Arc<TextFile>, entry: &Spanned<Step>, is_test: bool) -> Result<(Step, Place), Problem> {
    let step = entry.get_ref();
    let place = source.place(entry.span());
    let bodies = [step.json.is_some(), step.form.is_some(), step.body.is_some()]
        .into_iter()
        .filter(|is_given| *is_given)
        .count();
    let (message, fix) = match (&step.call, &step.request) {
        (None, None) | (Some(_), Some(_)) => (
            "this needs one of `call` and `request`",
            "write call = 'bean.function(1, 2)', or request = \"GET /path\"",
        ),
        (Some(_), _) if step.has_request_keys() => (
            "this is a call, and has keys that are for a request",
            "check a call with `expect.returns`, `fails`, `contains` or `lacks`",
        ),
        (_, Some(_)) if step.has_call_keys() => (
            "this is a request, and has keys that are for a call",
            "check a response with `expect.status`, `headers`, `body`, `json`, `contains` or `lacks`",
        ),
        _ if step.expect.fails.is_some() && (step.expect.returns.is_some() || step.has_text_checks()) => {
            ("a call that fails has no result to check", "keep `fails` alone")
        }
        _ if bodies > 1 => ("a request has one body", "keep one of `json`, `form` and `body`"),
        _ if !is_test && step.has_test_keys() => (
            "only a test can have `properties`, `stubs` or steps",
            "move that up to its [[test]]",
        ),
        _ => return Ok((step.clone(), place)),
    };
    Err(invalid(&place, message, fix))
}

impl Step {
    fn has_test_keys(&self) -> bool {
        !(self.properties.is_empty() && self.stubs.is_empty() && self.step.is_empty())
    }

    fn has_call_keys(&self) -> bool {
        self.call.is_some() || self.expect.returns.is_some() || self.expect.fails.is_some()
    }

    fn has_request_keys(&self) -> bool {
        let expected = &self.expect;
        let has_body = self.json.is_some() || self.form.is_some() || self.body.is_some();
        let checks_response = expected.status.is_some()
            || expected.body.is_some()
            || expected.json.is_some()
            || !expected.headers.is_empty();
        self.request.is_some() || has_body || checks_response || !self.headers.is_empty() || !self.save.is_empty()
    }

    fn has_text_checks(&self) -> bool {
        !(self.expect.contains.all().is_empty() && self.expect.lacks.all().is_empty())
    }
}
