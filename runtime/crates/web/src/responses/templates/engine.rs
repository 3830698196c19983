//! Sets minijinja up with wasmboot's escaping and functions.

use std::fmt;
use std::sync::Arc;

use minijinja::value::{Kwargs, Object, Rest};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, State, Value};
use serde::{Deserialize, Serialize};

use super::escaping;
use super::model::ToValue;
use super::variables::Variables;
use crate::{csrf, urls};
use wasmboot_config::worker_process::JobResult;

/// The variable that holds the [`RenderContext`]. Its name has a space, so that no template can refer to it.
pub(super) const CONTEXT_VARIABLE: &str = "the request";

/// What a template may need from the host while it is rendered, which may happen in another process.
#[derive(Serialize, Deserialize)]
pub(super) enum Query {
    /// Holds a key and its arguments.
    Message(String, Vec<String>),
    CsrfToken,
    Template(String),
}

/// What the functions and the formatter know of the request that is being served.
pub(super) struct RenderContext {
    pub base_path: String,
    /// Whether the view is CSV or TSV.
    pub is_table: bool,
    pub query_host: Box<dyn Fn(Query) -> JobResult + Send + Sync>,
}

impl Object for RenderContext {}

impl fmt::Debug for RenderContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(CONTEXT_VARIABLE)
    }
}

pub(super) fn new() -> Environment<'static> {
    let mut engine = Environment::new();
    engine.set_auto_escape_callback(escaping::for_template);
    engine.set_formatter(escaping::write);
    engine.add_function("t", translate);
    engine.add_function("url", url);
    engine.add_function("csrf_token", csrf_token);
    engine.add_function("csrf_field", csrf_field);
    engine
}

pub(super) fn render(
    engine: &Environment<'_>,
    name: &str,
    variables: Variables<impl ToValue>,
    query_host: impl Fn(Query) -> JobResult + Send + Sync + 'static,
) -> Result<String, Error> {
    let variables = variables.into_value(escaping::is_table(name), query_host);
    let rendered = engine.get_template(name)?.render(variables)?;
    Ok(escaping::finish(name, rendered))
}

pub(super) fn render_context(state: &State<'_, '_>) -> Result<Arc<RenderContext>, Error> {
    let context = state.lookup(CONTEXT_VARIABLE).and_then(|value| value.downcast_object());
    context.ok_or_else(|| Error::new(ErrorKind::InvalidOperation, "there is no request"))
}

fn query_host(state: &State<'_, '_>, query: Query) -> Result<String, Error> {
    let context = render_context(state)?;
    (context.query_host)(query).map_err(|reason| Error::new(ErrorKind::InvalidOperation, reason))
}

/// The message is escaped like any other text.
fn translate(state: &State<'_, '_>, key: &str, arguments: Rest<Value>) -> Result<String, Error> {
    let arguments = arguments.iter().map(Value::to_string).collect();
    query_host(state, Query::Message(key.to_owned(), arguments))
}

/// Implements `url("/products/{id}", id=7, page=2)`. The arguments that the path does not name become the query.
fn url(state: &State<'_, '_>, path: &str, arguments: Kwargs) -> Result<Value, Error> {
    let mut path = path.to_owned();
    let mut query = Vec::new();
    for name in arguments.args() {
        let value = arguments.get::<Value>(name)?;
        let encoded = urls::encode(&value.to_string());
        let variable = format!("{{{name}}}");
        if path.contains(&variable) {
            path = path.replace(&variable, &encoded);
        } else if !value.is_none() && !value.is_undefined() {
            query.push(format!("{name}={encoded}"));
        }
    }
    if !query.is_empty() {
        path.push(if path.contains('?') { '&' } else { '?' });
        path += &query.join("&");
    }
    let location = urls::location(&render_context(state)?.base_path, &path);
    Ok(match state.auto_escape() {
        AutoEscape::Html => Value::from_safe_string(location.replace('&', "&amp;")),
        _ => location.into(),
    })
}

fn csrf_token(state: &State<'_, '_>) -> Result<String, Error> {
    query_host(state, Query::CsrfToken)
}

fn csrf_field(state: &State<'_, '_>) -> Result<Value, Error> {
    let token = csrf_token(state)?;
    let input = format!("<input type=\"hidden\" name=\"{}\" value=\"{token}\">", csrf::FIELD);
    Ok(Value::from_safe_string(input))
}
