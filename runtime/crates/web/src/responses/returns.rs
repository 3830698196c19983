//! What a function's result type means in HTTP: which part is a success, and which statuses its errors have.

use http::StatusCode;
use serde_json::Value;

use super::json::to_tree;
use super::{HttpError, status};
use crate::binding::suggest_name;
use crate::settings::FunctionSettings;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{Shape, Signature, Type, ValueRef, Values, is_same_name};

pub(crate) struct Returns {
    /// Names the function in messages.
    subject: String,
    /// The shape of the function's result, if it has one.
    pub shape: Option<Shape>,
    /// The declared status of a success.
    pub status: Option<StatusCode>,
    /// The cases of its error that have a status, at any depth. The first entry for a case applies.
    pub errors: Vec<(String, StatusCode)>,
    /// The member of a JSON object that holds a success.
    pub envelope: Option<String>,
}

impl Returns {
    pub fn new(subject: &str, signature: &Signature, settings: &FunctionSettings) -> Result<Self, Problem> {
        let status = settings
            .status
            .as_ref()
            .map(|number| parse_status(number, 200, subject));
        let status = status.transpose()?;
        let cases: Vec<String> = signature.error_cases().into_iter().map(str::to_owned).collect();
        let mut errors = Vec::new();
        for (key, number) in settings.errors.iter().rev() {
            let Some(case) = cases.iter().find(|case| is_same_name(case, key)) else {
                let problem = Problem::error("invalid-route", format!("the error of {subject} has no case `{key}`"));
                return Err(problem.at(&number.place).fix(suggest_name(key, &cases)));
            };
            errors.push((case.clone(), parse_status(number, 400, subject)?));
        }
        for case in cases {
            if let Some(status) = status::from_case_name(&case) {
                errors.push((case, status));
            }
        }
        Ok(Self {
            subject: subject.to_owned(),
            shape: signature.result.as_ref().map(Shape::of),
            status,
            errors,
            envelope: settings.envelope().cloned(),
        })
    }

    /// Returns the shape of what the function returns without an error, which may be an option.
    pub fn ok(&self) -> Option<&Shape> {
        let shape = self.shape.as_ref()?;
        match shape.ty {
            Type::Result(_) => shape.parts[0].shape.as_ref(),
            _ => Some(shape),
        }
    }

    /// Returns the shape that the body of a success is written from.
    pub fn success(&self) -> Option<&Shape> {
        self.ok().map(Shape::required)
    }

    /// Returns the function's value, or converts its error. `chosen_status` is the status that the function has set.
    pub fn ok_value<'a>(
        &'a self,
        results: &'a Values,
        chosen_status: Option<StatusCode>,
        policy: &Policy,
    ) -> Result<Option<ValueRef<'a>>, HttpError> {
        match self.shape.as_ref().map(|shape| results.view(shape)) {
            Some(result) if matches!(result.shape.ty, Type::Result(_)) => match result.case() {
                ("ok", value) => Ok(value),
                (_, error) => Err(self.convert_error(error, chosen_status, policy)),
            },
            value => Ok(value),
        }
    }

    /// An error without a status may hold anything, such as the text of a trap, so only the log gets it.
    fn convert_error(
        &self,
        value: Option<ValueRef<'_>>,
        chosen_status: Option<StatusCode>,
        policy: &Policy,
    ) -> HttpError {
        // Descend through nested variants until a case has a status.
        let mut case = "";
        let mut payload = value;
        let mut case_status = None;
        while case_status.is_none()
            && let Some(variant) = payload.filter(|value| matches!(value.shape.ty, Type::Variant(_) | Type::Enum(_)))
        {
            (case, payload) = variant.case();
            case_status = self
                .errors
                .iter()
                .find(|(name, _)| name == case)
                .map(|(_, status)| *status);
        }
        let is_internal = case == "internal" || has_internal_case(payload);
        let status = chosen_status.filter(|status| status.as_u16() >= 400).or(case_status);
        let status = status.filter(|status| !is_internal && *status != StatusCode::INTERNAL_SERVER_ERROR);

        let json = payload.and_then(|payload| to_tree(&payload, policy));
        let is_text = payload.is_some_and(|payload| payload.shape.ty == Type::String);
        let mut error = match (status, &json) {
            (Some(status), Some(Value::String(text))) if is_text => HttpError::new(status, text),
            (Some(status), _) => HttpError::from_status(status),
            (None, _) => {
                let shown = to_tree(&value, policy).map_or("a very large value".to_owned(), |json| json.to_string());
                let mut cause = format!("{} returned the error {shown}", self.subject);
                if !case.is_empty() && !is_internal {
                    let status = if case.contains("invalid") { 422 } else { 409 };
                    cause +=
                        &format!("; to tell the client, give the case a status in its route: errors.{case} = {status}");
                }
                HttpError::internal(cause)
            }
        };
        error.error = json;
        if !case.is_empty() {
            error = error.with_code(case.to_owned());
        }
        error
    }
}

fn parse_status(number: &Located<u16>, min: u16, subject: &str) -> Result<StatusCode, Problem> {
    match StatusCode::from_u16(number.value) {
        Ok(status) if (min..600).contains(&number.value) => Ok(status),
        _ => {
            let problem = Problem::error(
                "invalid-value",
                format!("{} cannot be a status of {subject}", number.value),
            );
            Err(problem.at(&number.place).fix(format!("use one from {min} to 599")))
        }
    }
}

/// Whether the error is the case `internal`, at any depth. A status for an outer case must not carry its text to the client.
fn has_internal_case(mut error: Option<ValueRef<'_>>) -> bool {
    while let Some(variant) = error.filter(|value| matches!(value.shape.ty, Type::Variant(_))) {
        let (case, payload) = variant.case();
        if case == "internal" {
            return true;
        }
        error = payload;
    }
    false
}
