//! RealWorld's error bodies.

use std::collections::BTreeMap;

use wasmboot_sdk::Result;
use wasmboot_sdk::prelude::*;
use wasmboot_sdk::serde_json::json;
use wasmboot_sdk::web::{Problem, response};

struct Errors;

#[bean(scope = "pooled")]
impl Errors {
    /// Answers every failure with `{"errors": {SUBJECT: [MESSAGE]}}`.
    #[error_handler]
    fn describe(problem: Problem) -> Result<bool> {
        let mut errors = BTreeMap::<&str, Vec<&str>>::new();
        for (path, message) in &problem.fields {
            let field = path.rsplit('.').next().unwrap_or(path);
            errors.entry(field).or_default().push(message);
        }
        if errors.is_empty() {
            let (subject, message) = match (&*problem.code, problem.error.is_some()) {
                ("unauthorized", true) => (&*problem.detail, "invalid"),
                ("forbidden", true) => (&*problem.detail, "forbidden"),
                ("not-found", true) => (&*problem.detail, "not found"),
                ("conflict", true) => (&*problem.detail, "has already been taken"),
                ("unauthorized", _) => ("token", "is missing"),
                ("bad-credentials", _) => ("token", "is invalid"),
                _ => ("request", &*problem.detail),
            };
            errors.insert(subject, vec![message]);
        }
        response::set_status(if problem.status == 400 { 422 } else { problem.status })?;
        response::set_json(&json!({ "errors": errors }))?;
        Ok(true)
    }
}
