//! The files in an application's `tests` folder.

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;
use toml::{Spanned, Table, Value};

use wasmboot_config::diagnostics::{Lookalike, Place, Problem, TextFile, nearest};
use wasmboot_config::files;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    properties: Table,
    stubs: Stubs,
    /// The steps that each test begins with.
    before: Vec<Spanned<Step>>,
    test: Vec<Spanned<Step>>,
}

/// By bean, and then by function.
pub(super) type Stubs = IndexMap<String, IndexMap<String, Answer>>;

#[derive(Clone, Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "write the result in WAVE as a string, or { fails = \"message\" }"
)]
pub(super) enum Answer {
    Returns(String),
    Fails { fails: String },
}

/// A call or a request. A test is one too, unless it has steps of its own.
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
    /// By name: a JSON pointer into the response's body, or a header's name.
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
    /// `FILE::NAME`.
    pub name: String,
    pub(super) properties: Vec<(String, String)>,
    pub(super) place: Place,
    pub(super) stubs: Stubs,
    pub(super) steps: Vec<(Step, Place)>,
}

pub(super) fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// A table as the keys and values that a form or properties have.
pub(super) fn flatten(key: &str, value: &Value, pairs: &mut Vec<(String, String)>) {
    match value {
        Value::Table(table) => table
            .iter()
            .for_each(|(name, inner)| flatten(format!("{key}.{name}").trim_start_matches('.'), inner, pairs)),
        Value::Array(items) if !items.is_empty() => items
            .iter()
            .enumerate()
            .for_each(|(at, item)| flatten(&format!("{key}[{at}]"), item, pairs)),
        Value::Array(_) => pairs.push((key.to_owned(), String::new())),
        other => pairs.push((key.to_owned(), text(other))),
    }
}

/// `prefix` is the file's part of its tests' names.
pub(super) fn read(path: &Path, prefix: &str) -> Result<Vec<Test>, Problem> {
    let source = files::read_text(path)?;
    let file: File = toml::from_str(&source.text).map_err(|error| {
        let line = source.line_at(error.span().unwrap_or_default().start).1;
        if let Some(found) = Lookalike::outside_strings(&source.text[line.clone()]) {
            let message = format!("this is not valid TOML: there is {}", found.described());
            let fix = found.fix();
            return invalid(&source.place(found.shifted(line.start).span), &message, &fix);
        }
        let mut names = error.message().split('`').skip(1).step_by(2);
        let near = names
            .next()
            .filter(|_| error.message().starts_with("unknown field"))
            .and_then(|typed| nearest(typed, names));
        let problem = Problem::error("invalid-test", error.message().replace("unknown field", "unknown key"))
            .at(&source.place(error.span().unwrap_or_default()));
        let (message, written) = (error.message(), error.span().and_then(|span| source.text.get(span)));
        problem.fix(match near {
            Some(near) => format!("did you mean `{near}`?"),
            None if message.starts_with("unknown field") => {
                "remove it; what a response must be goes in `expect`".into()
            }
            None if message.contains("map, expected a sequence") => {
                "write [[test]], [[test.step]] and [[before]] with two brackets".into()
            }
            None if message.contains("expected u16") => "write the status as a number, without quotes".into(),
            None if message.contains("expected a string") => {
                format!("write it as a string: '{}'", written.unwrap_or_default())
            }
            None => "mend it there".to_owned(),
        })
    })?;
    let before = file
        .before
        .iter()
        .map(|step| checked(&source, step, false))
        .collect::<Result<Vec<_>, _>>()?;
    let mut tests: Vec<Test> = Vec::new();
    for entry in &file.test {
        let (own, place) = (entry.get_ref(), source.place(entry.span()));
        let name = own
            .name
            .as_ref()
            .ok_or_else(|| invalid(&place, "this test has no name", "add name = \"what it shows\""))?;
        let name = format!(
            "{prefix}::{}",
            Vec::from_iter(
                name.split(|c: char| c == ',' || c.is_whitespace())
                    .filter(|word| !word.is_empty())
            )
            .join("_")
        );
        if tests.iter().any(|test| test.name == name) {
            return Err(invalid(&place, "an earlier test has this name too", "rename one"));
        }
        let (mut properties, mut stubs) = (Vec::new(), file.stubs.clone());
        [&file.properties, &own.properties]
            .into_iter()
            .for_each(|table| flatten("", &Value::Table(table.clone()), &mut properties));
        own.stubs
            .iter()
            .for_each(|(bean, functions)| stubs.entry(bean.clone()).or_default().extend(functions.clone()));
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

fn invalid(place: &Place, message: &str, fix: &str) -> Problem {
    Problem::error("invalid-test", message).at(place).fix(fix)
}

fn steps(source: &Arc<TextFile>, test: &Spanned<Step>) -> Result<Vec<(Step, Place)>, Problem> {
    let own = test.get_ref();
    let is_a_step = own.step.is_empty() || own.is_about_a_call() || own.is_about_a_request() || own.is_about_text();
    let entries = is_a_step
        .then_some((test, true))
        .into_iter()
        .chain(own.step.iter().map(|step| (step, false)));
    entries
        .map(|(entry, is_test)| checked(source, entry, is_test))
        .collect()
}

/// A key that would be ignored is an error, since a check that is not made passes.
fn checked(source: &Arc<TextFile>, entry: &Spanned<Step>, is_test: bool) -> Result<(Step, Place), Problem> {
    let (step, place) = (entry.get_ref(), source.place(entry.span()));
    let bodies = [step.json.is_some(), step.form.is_some(), step.body.is_some()]
        .into_iter()
        .filter(|is_given| *is_given)
        .count();
    let (message, fix) = match (&step.call, &step.request) {
        (None, None) | (Some(_), Some(_)) => (
            "this needs one of `call` and `request`",
            "write call = 'bean.function(1, 2)', or request = \"GET /path\"",
        ),
        (Some(_), _) if step.is_about_a_request() => (
            "this is a call, and has keys that are for a request",
            "check a call with `expect.returns`, `fails`, `contains` or `lacks`",
        ),
        (_, Some(_)) if step.is_about_a_call() => (
            "this is a request, and has keys that are for a call",
            "check a response with `expect.status`, `headers`, `body`, `json`, `contains` or `lacks`",
        ),
        _ if step.expect.fails.is_some() && (step.expect.returns.is_some() || step.is_about_text()) => {
            ("a call that fails has no result to check", "keep `fails` alone")
        }
        _ if bodies > 1 => ("a request has one body", "keep one of `json`, `form` and `body`"),
        _ if !is_test && step.is_about_a_test() => (
            "only a test can have `properties`, `stubs` or steps",
            "move that up to its [[test]]",
        ),
        _ => return Ok((step.clone(), place)),
    };
    Err(invalid(&place, message, fix))
}

impl Step {
    fn is_about_a_test(&self) -> bool {
        !(self.properties.is_empty() && self.stubs.is_empty() && self.step.is_empty())
    }

    fn is_about_a_call(&self) -> bool {
        self.call.is_some() || self.expect.returns.is_some() || self.expect.fails.is_some()
    }

    fn is_about_a_request(&self) -> bool {
        let (expected, has_body) = (
            &self.expect,
            self.json.is_some() || self.form.is_some() || self.body.is_some(),
        );
        let checks = expected.status.is_some()
            || expected.body.is_some()
            || expected.json.is_some()
            || !expected.headers.is_empty();
        self.request.is_some() || has_body || checks || !self.headers.is_empty() || !self.save.is_empty()
    }

    fn is_about_text(&self) -> bool {
        !(self.expect.contains.all().is_empty() && self.expect.lacks.all().is_empty())
    }
}
