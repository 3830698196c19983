//! The variables that a template can use.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use minijinja::value::{Enumerator, Object, Serde};
use minijinja::{Value, context};
use serde::{Deserialize, Serialize};

use super::engine::{CONTEXT_VARIABLE, Query, RenderContext};
use super::model::ToValue;
use crate::binding::charset;
use crate::responses::messages::field_message;
use crate::responses::page::{Model, Page};
use wasmboot_config::environment::uniform;
use wasmboot_config::worker_process::JobResult;

type Texts = BTreeMap<String, String>;

/// They are plain data, so that they can be sent to a worker process.
#[derive(Serialize, Deserialize)]
pub(super) struct Variables<M> {
    model: M,
    built_in: BuiltIn,
}

#[derive(Serialize, Deserialize)]
struct BuiltIn {
    /// The caller's name and roles.
    principal: Option<(String, Vec<String>)>,
    locale: String,
    errors: Texts,
    form: Texts,
    flash: Texts,
    request_id: String,
    base_path: String,
    path: String,
    query: Texts,
}

/// Texts by the names of a form's fields, which a template may spell in any way that binding accepts.
#[derive(Debug)]
struct FieldTexts(Texts);

impl Object for FieldTexts {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        let key = key.as_str()?;
        let find_other_spelling = || {
            let wanted = uniform(key);
            self.0
                .iter()
                .find(|(name, _)| uniform(name) == wanted)
                .map(|(_, text)| text)
        };
        self.0.get(key).or_else(find_other_spelling).map(Value::from)
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        Enumerator::Values(self.0.keys().map(Value::from).collect())
    }
}

impl<'a> Variables<Model<'a>> {
    /// This takes the flash messages out of the session.
    pub fn of(page: &Page<'a>) -> Self {
        let request = page.request;
        let exchange = &request.exchange;
        let principal = request.caller.principal();
        let mut errors = Texts::new();
        let mut form = Texts::new();
        if let Some(rejected) = &request.rejected {
            for field_error in &rejected.field_errors {
                let first_message = || field_message(exchange, field_error);
                errors.entry(field_error.field.clone()).or_insert_with(first_message);
            }
            form.extend(rejected.texts.iter().cloned());
        }
        // An error page is also rendered for a query that cannot be decoded. It then lacks those parameters.
        let query = charset::pairs(request.head.uri.query().unwrap_or_default().as_bytes(), None);
        let query = query.into_iter().flatten().flatten();
        let built_in = BuiltIn {
            principal: principal.map(|principal| (principal.name.clone(), principal.roles.clone())),
            locale: exchange.locale.to_string(),
            errors,
            form,
            flash: exchange
                .session()
                .map(|session| session.take_flash())
                .unwrap_or_default(),
            request_id: exchange.id.as_str().to_owned(),
            base_path: exchange.base_path.clone(),
            path: request.head.uri.path().to_owned(),
            query: query
                .map(|(name, text)| (name.into_owned(), text.into_owned()))
                .collect(),
        };
        Self {
            model: page.model,
            built_in,
        }
    }
}

impl<M: ToValue> Variables<M> {
    pub fn into_value(
        mut self,
        is_table: bool,
        query_host: impl Fn(Query) -> JobResult + Send + Sync + 'static,
    ) -> Value {
        Value::from_object(Scope {
            model: self.model.to_value(),
            render_context: Value::from_object(RenderContext {
                base_path: std::mem::take(&mut self.built_in.base_path),
                is_table,
                query_host: Box::new(query_host),
            }),
            built_in: self.built_in,
            converted: Default::default(),
        })
    }
}

type Conversion = fn(&BuiltIn) -> Value;

const CONVERSIONS: [(&str, Conversion); 6] = [
    ("principal", |built_in| match &built_in.principal {
        Some((name, roles)) => context! { name => name.as_str(), roles => Serde(roles) },
        None => Value::from(()),
    }),
    ("locale", |built_in| Value::from(built_in.locale.as_str())),
    ("errors", |built_in| {
        Value::from_object(FieldTexts(built_in.errors.clone()))
    }),
    ("form", |built_in| Value::from_object(FieldTexts(built_in.form.clone()))),
    ("flash", |built_in| Value::from_pairs(built_in.flash.clone())),
    ("request", |built_in| {
        let query = Value::from_pairs(built_in.query.clone());
        context! { id => built_in.request_id.as_str(), path => built_in.path.as_str(), query }
    }),
];

/// A template's outermost variables. Most templates use few of the built-in ones, so each is converted at its first use.
struct Scope {
    model: Value,
    render_context: Value,
    built_in: BuiltIn,
    converted: [OnceLock<Value>; CONVERSIONS.len()],
}

impl Object for Scope {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    /// The model's fields hide the built-in variables of the same names.
    fn get_value_by_str(self: &Arc<Self>, name: &str) -> Option<Value> {
        if name == CONTEXT_VARIABLE {
            return Some(self.render_context.clone());
        }
        if let Some(field) = self.model.as_object().and_then(|model| model.get_value_by_str(name)) {
            return Some(field);
        }
        if name == "model" {
            return Some(self.model.clone());
        }
        let index = CONVERSIONS.iter().position(|(known, _)| *known == name)?;
        let (_, convert) = CONVERSIONS[index];
        Some(self.converted[index].get_or_init(|| convert(&self.built_in)).clone())
    }
}

impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the variables")
    }
}
