//! minijinja with wasmboot's escaping and functions.

use std::fmt;

use minijinja::value::{Kwargs, Object, Rest};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, State, Value};
use serde::{Deserialize, Serialize};

use super::escaping;
use super::variables::Variables;
use crate::{csrf, urls};
use wasmboot_config::tenancy::Answer;

/// The variable through which the functions reach the request. No template can name it.
pub(super) const REQUEST: &str = "the request";

/// What a template may need while it is rendered, which may be in another process.
#[derive(Serialize, Deserialize)]
pub(super) enum Question {
    Message(String, Vec<String>),
    CsrfToken,
    Template(String),
}

pub(super) struct Current {
    pub base: String,
    /// The view is CSV or TSV.
    pub is_table: bool,
    pub ask: Box<dyn Fn(Question) -> Answer + Send + Sync>,
}

impl Object for Current {}

impl fmt::Debug for Current {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REQUEST)
    }
}

pub(super) fn new() -> Environment<'static> {
    let mut engine = Environment::new();
    engine.set_auto_escape_callback(escaping::of_template);
    engine.set_formatter(escaping::write);
    engine.add_function("t", translate);
    engine.add_function("url", url);
    engine.add_function("csrf_token", token);
    engine.add_function("csrf_field", |state: &State<'_, '_>| {
        token(state).map(|token| {
            Value::from_safe_string(format!(
                "<input type=\"hidden\" name=\"{}\" value=\"{token}\">",
                csrf::FIELD
            ))
        })
    });
    engine
}

pub(super) fn render(
    engine: &Environment<'_>,
    name: &str,
    variables: Variables<impl Serialize>,
    ask: impl Fn(Question) -> Answer + Send + Sync + 'static,
) -> Result<String, Error> {
    let variables = variables.into_value(escaping::is_table(name), ask);
    let rendered = engine.get_template(name)?.render(variables)?;
    Ok(escaping::finish(name, rendered))
}

pub(super) fn current(state: &State<'_, '_>) -> Result<std::sync::Arc<Current>, Error> {
    let current = state.lookup(REQUEST).and_then(|value| value.downcast_object());
    current.ok_or_else(|| Error::new(ErrorKind::InvalidOperation, "there is no request"))
}

fn ask(state: &State<'_, '_>, question: Question) -> Result<String, Error> {
    (current(state)?.ask)(question).map_err(|reason| Error::new(ErrorKind::InvalidOperation, reason))
}

/// The text is escaped like any other.
fn translate(state: &State<'_, '_>, key: &str, arguments: Rest<Value>) -> Result<String, Error> {
    ask(
        state,
        Question::Message(key.to_owned(), arguments.iter().map(Value::to_string).collect()),
    )
}

/// `url("/products/{id}", id=7, page=2)`. Arguments that the path does not name make the query.
fn url(state: &State<'_, '_>, path: &str, values: Kwargs) -> Result<Value, Error> {
    let (mut path, mut query) = (path.to_owned(), Vec::new());
    for name in values.args() {
        let (value, variable) = (values.get::<Value>(name)?, format!("{{{name}}}"));
        match urls::encode(&value.to_string()) {
            text if path.contains(&variable) => path = path.replace(&variable, &text),
            _ if value.is_none() || value.is_undefined() => {}
            text => query.push(format!("{name}={text}")),
        }
    }
    if !query.is_empty() {
        path = format!(
            "{path}{}{}",
            if path.contains('?') { '&' } else { '?' },
            query.join("&")
        );
    }
    let location = urls::location(&current(state)?.base, &path);
    Ok(match state.auto_escape() {
        AutoEscape::Html => Value::from_safe_string(location.replace('&', "&amp;")),
        _ => location.into(),
    })
}

fn token(state: &State<'_, '_>) -> Result<String, Error> {
    ask(state, Question::CsrfToken)
}
