//! What a template can name.

use std::collections::BTreeMap;
use std::sync::Arc;

use minijinja::value::{Enumerator, Object, Serde};
use minijinja::{Value, context};
use serde::{Deserialize, Serialize};

use super::engine::{Current, Question, REQUEST};
use crate::binding::charset;
use crate::responses::messages::field_message as message;
use crate::responses::page::{Model, Page};
use wasmboot_config::environment::uniform;
use wasmboot_config::tenancy::Answer;

type Texts = BTreeMap<String, String>;

#[derive(Serialize, Deserialize)]
pub(super) struct Variables<M> {
    model: M,
    /// Its name and its roles.
    principal: Option<(String, Vec<String>)>,
    locale: String,
    errors: Texts,
    form: Texts,
    flash: Texts,
    id: String,
    base: String,
    path: String,
    query: Texts,
}

/// Texts by the names of a form's fields, in any spelling that binding takes.
#[derive(Debug)]
struct ByField(Texts);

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

impl<'a> Variables<Model<'a>> {
    pub fn of(page: &Page<'a>) -> Self {
        let (request, exchange) = (page.request, &page.request.exchange);
        let flaws = request.rejected.iter().flat_map(|form| form.flaws.iter().rev());
        let query = request.head.uri.query().unwrap_or_default();
        // An error page is rendered for a query that cannot be decoded too, without those parameters.
        let decoded = charset::pairs(query.as_bytes(), None).into_iter().flatten().flatten();
        Self {
            model: page.model,
            principal: request
                .caller
                .principal()
                .map(|principal| (principal.name.clone(), principal.roles.clone())),
            locale: exchange.locale.to_string(),
            errors: flaws
                .map(|flaw| (flaw.field.clone(), message(exchange, flaw)))
                .collect(),
            form: request
                .rejected
                .iter()
                .flat_map(|form| form.texts.iter().cloned())
                .collect(),
            flash: exchange
                .session()
                .map(|session| session.take_flash())
                .unwrap_or_default(),
            id: exchange.id.as_str().to_owned(),
            base: exchange.base_path.clone(),
            path: request.head.uri.path().to_owned(),
            query: decoded
                .map(|(name, text)| (name.into_owned(), text.into_owned()))
                .collect(),
        }
    }
}

impl<M: Serialize> Variables<M> {
    /// The model's fields come last, so they hide the others.
    pub fn into_value(self, is_table: bool, ask: impl Fn(Question) -> Answer + Send + Sync + 'static) -> Value {
        let (model, id, path) = (Value::from(Serde(&self.model)), self.id, self.path);
        let principal = self
            .principal
            .map(|(name, roles)| context! { name, roles => Serde(&roles) });
        let own = [
            (
                REQUEST,
                Value::from_object(Current {
                    base: self.base,
                    is_table,
                    ask: Box::new(ask),
                }),
            ),
            ("model", model.clone()),
            ("principal", principal.unwrap_or(Value::from(()))),
            ("locale", Value::from(self.locale)),
            ("errors", Value::from_object(ByField(self.errors))),
            ("form", Value::from_object(ByField(self.form))),
            ("flash", Value::from_pairs(self.flash)),
            ("request", context! { id, path, query => Value::from_pairs(self.query) }),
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
}
