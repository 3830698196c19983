//! The variables that a template can use.

use std::collections::BTreeMap;
use std::sync::Arc;

use minijinja::value::{Enumerator, Object, Serde};
use minijinja::{Value, context};
use serde::{Deserialize, Serialize};

use super::engine::{CONTEXT_VARIABLE, Query, RenderContext};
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
        Self {
            model: page.model,
            principal: principal.map(|principal| (principal.name.clone(), principal.roles.clone())),
            locale: exchange.locale.to_string(),
            errors,
            form,
            flash: exchange
                .session()
                .map(|session| session.take_flash())
                .unwrap_or_default(),
            request_id: exchange.id.clone(),
            base_path: exchange.base_path.clone(),
            path: request.head.uri.path().to_owned(),
            query: query
                .map(|(name, text)| (name.into_owned(), text.into_owned()))
                .collect(),
        }
    }
}

impl<M: Serialize> Variables<M> {
    /// The model's fields come last, so they hide the built-in variables of the same names.
    pub fn into_value(self, is_table: bool, query_host: impl Fn(Query) -> JobResult + Send + Sync + 'static) -> Value {
        let model = Value::from(Serde(&self.model));
        let render_context = RenderContext {
            base_path: self.base_path,
            is_table,
            query_host: Box::new(query_host),
        };
        let principal = self
            .principal
            .map(|(name, roles)| context! { name, roles => Serde(&roles) });
        let request = context! { id => self.request_id, path => self.path, query => Value::from_pairs(self.query) };
        let built_in = [
            (CONTEXT_VARIABLE, Value::from_object(render_context)),
            ("model", model.clone()),
            ("principal", principal.unwrap_or(Value::from(()))),
            ("locale", Value::from(self.locale)),
            ("errors", Value::from_object(FieldTexts(self.errors))),
            ("form", Value::from_object(FieldTexts(self.form))),
            ("flash", Value::from_pairs(self.flash)),
            ("request", request),
        ];
        let built_in = built_in.into_iter().map(|(name, value)| (Value::from(name), value));
        let model_fields = model.as_object().and_then(|object| object.try_iter_pairs());
        Value::from_pairs(built_in.chain(model_fields.into_iter().flatten()))
    }
}
