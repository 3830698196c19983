//! RealWorld's conventions for errors and for `null`.

use std::collections::BTreeMap;
use std::io::Read;

use wasmboot_sdk::Result;
use wasmboot_sdk::prelude::*;
use wasmboot_sdk::serde_json::{self, Value, json};
use wasmboot_sdk::web::{Chain, Problem, request, response};

struct Protocol;

#[bean(scope = "pooled")]
impl Protocol {
    /// Answers every failure with `{"errors": {SUBJECT: [MESSAGE]}}`.
    #[error_handler]
    fn describe(problem: Problem) -> Result<bool> {
        let mut errors = BTreeMap::<&str, Vec<&str>>::new();
        for (path, message) in &problem.fields {
            errors
                .entry(path.split_once('.').map_or(path, |(_envelope, field)| field))
                .or_default()
                .push(message);
        }
        if errors.is_empty() {
            let (subject, message) = match (problem.status, problem.error.is_some()) {
                (401, true) => (&*problem.detail, "invalid"),
                (403, true) => (&*problem.detail, "forbidden"),
                (404, true) => (&*problem.detail, "not found"),
                (409, true) => (&*problem.detail, "has already been taken"),
                (401, _) if request::header("authorization").is_none() => ("token", "is missing"),
                (401, _) => ("token", "is invalid"),
                _ => ("request", &*problem.detail),
            };
            errors.insert(subject, vec![message]);
        }
        response::set_status(if problem.status == 400 { 422 } else { problem.status })?;
        response::set_json(&json!({ "errors": errors }))?;
        Ok(true)
    }

    /// In an update, a field that is absent stays as it is, and one that is `null` counts as empty.
    #[filter(paths = "/api/**")]
    fn empty_nulls(chain: Chain) -> Result<(), Box<dyn std::error::Error>> {
        if request::method() == "PUT" {
            let mut body = Vec::new();
            request::body().read_to_end(&mut body)?;
            if let Ok(mut envelope) = serde_json::from_slice::<BTreeMap<String, Value>>(&body) {
                let fields = envelope.values_mut().filter_map(Value::as_object_mut).flatten();
                fields
                    .filter(|(_, value)| value.is_null())
                    .for_each(|(_, value)| *value = json!(""));
                body = serde_json::to_vec(&envelope)?;
            }
            request::set_body(body)?;
        }
        Ok(chain.proceed()?)
    }
}
