//! Views as minijinja templates. All are read and parsed at start, so a name from a bean reaches no file.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use minijinja::value::{Enumerator, Kwargs, Object, Rest, Serde};
use minijinja::{AutoEscape, Environment, Error, ErrorKind, State, Value, context};

use super::handling::message;
use super::page::Page;
use crate::diagnostics::{BoxError, Problem, Problems, nearest};
use crate::environment::{Located, uniform};
use crate::files;
use crate::starters::web::exchange::Exchange;
use crate::starters::web::{View, ViewResolver, csrf, urls};

/// The variable through which the functions reach the request. No template can name it.
const REQUEST: &str = "the request";

pub(in crate::starters::web) struct Templates {
    engine: Environment<'static>,
    /// The names of those that have been reported as not valid.
    broken: Vec<String>,
}

struct Current(Arc<Exchange>);

impl Object for Current {}

impl fmt::Debug for Current {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REQUEST)
    }
}

/// Texts by the names of a form's fields, in any spelling that binding takes.
#[derive(Debug)]
struct ByField(BTreeMap<String, String>);

impl Object for ByField {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let key = key.as_str()?;
        let respelt = || {
            let wanted = uniform(key);
            self.0
                .iter()
                .find_map(|(name, text)| (uniform(name) == wanted).then_some(text))
        };
        self.0.get(key).or_else(respelt).map(Value::from)
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Values(self.0.keys().map(Value::from).collect())
    }
}

impl Templates {
    pub fn load(folder: Option<&Path>, problems: &mut Problems) -> Self {
        let mut engine = Environment::new();
        engine.set_auto_escape_callback(
            |name| match Path::new(name).extension().and_then(|ending| ending.to_str()) {
                Some("txt" | "csv" | "md") => AutoEscape::None,
                Some("json" | "js") => AutoEscape::Json,
                _ => AutoEscape::Html,
            },
        );
        // An option that is none is shown as nothing, not as a word.
        engine.set_formatter(
            |out, state, value| match value.is_none() && *state.auto_escape() != AutoEscape::Json {
                true => Ok(()),
                false => minijinja::escape_formatter(out, state, value),
            },
        );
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
        let mut templates = Self {
            engine,
            broken: Vec::new(),
        };
        folder
            .into_iter()
            .for_each(|folder| templates.add_folder(folder, "", problems));
        templates
    }

    fn add_folder(&mut self, folder: &Path, prefix: &str, problems: &mut Problems) {
        for path in problems.keep(files::list(folder)).unwrap_or_default() {
            let name = format!("{prefix}{}", path.file_name().unwrap_or_default().to_string_lossy());
            if path.is_dir() && !path.is_symlink() {
                self.add_folder(&path, &format!("{name}/"), problems);
            } else if let Some(file) = (path.is_file() && !name.ends_with('~'))
                .then(|| problems.keep(files::read_text(&path)))
                .flatten()
                && let Err(error) = self.engine.add_template_owned(name.clone(), file.text.clone())
            {
                self.broken.push(name);
                let start = file
                    .text
                    .split_inclusive('\n')
                    .take(error.line().unwrap_or(1).saturating_sub(1))
                    .map(str::len)
                    .sum::<usize>();
                let problem = Problem::error(
                    "invalid-template",
                    format!("this template is not valid: {}", error.detail().unwrap_or_default()),
                );
                problems.push(
                    problem.at(&file.place(start..file.line_at(start).1.end)).fix(
                        "write it as in Jinja: {{ value }}, {% if a %}…{% endif %}, {% for a in b %}…{% endfor %}",
                    ),
                );
            }
        }
    }

    fn find(&self, view: &str) -> Option<minijinja::Template<'_, '_>> {
        self.engine
            .get_template(&format!("{view}.html"))
            .or_else(|_| self.engine.get_template(view))
            .ok()
    }

    pub fn check(&self, view: &Located<String>) -> Result<(), Problem> {
        let is_broken = self
            .broken
            .iter()
            .any(|name| name.trim_end_matches(".html") == view.trim_end_matches(".html"));
        (is_broken || self.find(view).is_some()).then_some(()).ok_or_else(|| {
            let names = self.engine.templates().map(|(name, _)| name.trim_end_matches(".html"));
            let fix = nearest(view, names).map_or(format!("add templates/{}.html", view.value), |near| {
                format!("did you mean `{near}`?")
            });
            Problem::error("no-such-view", format!("there is no view `{}`", view.value))
                .at(&view.place)
                .fix(fix)
        })
    }
}

impl ViewResolver for Templates {
    fn render(&self, view: &View<'_>) -> Result<Option<String>, BoxError> {
        Ok(self
            .find(view.name)
            .map(|template| template.render(variables(view.page)))
            .transpose()?)
    }
}

/// The model's fields come last, so they hide the others.
fn variables(page: &Page<'_>) -> Value {
    let (visit, exchange, model) = (page.visit, &page.visit.exchange, Value::from(Serde(&page.model)));
    let rejected = visit.rejected.iter();
    let errors: BTreeMap<_, _> = rejected
        .clone()
        .flat_map(|form| form.flaws.iter().rev())
        .map(|flaw| (flaw.field.clone(), message(exchange, flaw)))
        .collect();
    let form: BTreeMap<_, _> = rejected.flat_map(|form| form.texts.iter().cloned()).collect();
    let query: BTreeMap<String, String> = form_urlencoded::parse(visit.head.uri.query().unwrap_or_default().as_bytes())
        .into_owned()
        .collect();
    let own = [
        (REQUEST, Value::from_object(Current(exchange.clone()))),
        ("model", model.clone()),
        (
            "principal",
            visit.caller.principal().map_or(
                Value::from(()),
                |principal| context! { name => principal.name.as_str(), roles => Serde(&principal.roles) },
            ),
        ),
        ("locale", Value::from(&*exchange.locale)),
        ("errors", Value::from_object(ByField(errors))),
        ("form", Value::from_object(ByField(form))),
        (
            "flash",
            Value::from_pairs(
                exchange
                    .session()
                    .map(|session| session.take_flash())
                    .unwrap_or_default(),
            ),
        ),
        (
            "request",
            context! { id => exchange.id.as_str(), path => visit.head.uri.path(), query => Value::from_pairs(query) },
        ),
    ];
    let fields = model
        .as_object()
        .and_then(|object| object.try_iter_pairs())
        .into_iter()
        .flatten();
    Value::from_pairs(
        own.into_iter()
            .map(|(name, value)| (Value::from(name), value))
            .chain(fields),
    )
}

fn exchange(state: &State<'_, '_>) -> Result<Arc<Exchange>, Error> {
    let current = state
        .lookup(REQUEST)
        .and_then(|value| Some(value.downcast_object_ref::<Current>()?.0.clone()));
    current.ok_or_else(|| Error::new(ErrorKind::InvalidOperation, "there is no request"))
}

/// A message that no bundle has is its key. The text is escaped like any other.
fn translate(state: &State<'_, '_>, key: &str, arguments: Rest<Value>) -> Result<String, Error> {
    let (exchange, arguments) = (exchange(state)?, Vec::from_iter(arguments.iter().map(Value::to_string)));
    Ok(exchange
        .site
        .messages
        .get(key, &arguments, Some(&exchange.locale))
        .unwrap_or_else(|| key.to_owned()))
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
    let location = urls::location(&exchange(state)?.base, &path);
    Ok(match state.auto_escape() {
        AutoEscape::Html => Value::from_safe_string(location.replace('&', "&amp;")),
        _ => location.into(),
    })
}

fn token(state: &State<'_, '_>) -> Result<String, Error> {
    csrf::token(&*exchange(state)?).map_err(|reason| Error::new(ErrorKind::InvalidOperation, reason))
}
