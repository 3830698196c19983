//! What a call returned, and how the host reads it.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Failure;
use crate::context::Bean;
use wasmboot_sandbox::{FunctionId, Shape, Signature, Type, Values};

/// What a call returned.
pub struct Reply {
    /// The result, in its canonical-ABI layout.
    #[doc(hidden)]
    pub values: Values,
    bean: Arc<Bean>,
    function: FunctionId,
}

impl Reply {
    pub(super) fn new(bean: Arc<Bean>, function: FunctionId, values: Values) -> Self {
        Self { values, bean, function }
    }

    pub(in crate::context) fn from_json(
        bean: &Arc<Bean>,
        function: FunctionId,
        result: Value,
    ) -> Result<Self, Failure> {
        let types = bean.signature(function).results();
        match Values::from_json(types, &[result][..types.len()]) {
            Ok(values) => Ok(Self::new(bean.clone(), function, values)),
            Err(error) => Err(Failure::failed(bean, format!("the result does not fit: {error}"))
                .in_function(bean.function_name(function))),
        }
    }

    /// The result as JSON, or null for a function without one. It fails if it holds resources.
    pub fn result(&self) -> Result<Value, Failure> {
        result_to_json(&self.bean, self.signature(), &self.values).map_err(|failure| self.in_function(failure))
    }

    /// Whether the function returns a `result`, and this is its `err`.
    pub fn is_err(&self) -> bool {
        matches!(self.signature().result, Some(Type::Result(_))) && self.values.is_err()
    }

    /// The case of its error, then that of the error inside it, and so on. It is empty unless this is an `err`.
    pub fn error_cases(&self) -> Vec<String> {
        let Some(result) = self.signature().result.as_ref().filter(|_| self.is_err()) else {
            return Vec::new();
        };
        let shape = Shape::of(result);
        let errors = std::iter::successors(self.values.view(&shape).case().1, |error| error.case().1);
        let named = errors.take_while(|error| matches!(error.shape.ty, Type::Variant(_) | Type::Enum(_)));
        named.map(|error| error.case().0.to_owned()).collect()
    }

    pub(super) fn ok_value(&self) -> Result<Value, Failure> {
        ok_value(&self.bean, self.signature(), &self.values).map_err(|failure| self.in_function(failure))
    }

    pub(super) fn deserialize<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let result = serde_json::from_value(self.ok_value()?);
        result.map_err(|error| self.in_function(Failure::failed(&self.bean, error.to_string())))
    }

    fn in_function(&self, failure: Failure) -> Failure {
        failure.in_function(self.bean.function_name(self.function))
    }

    fn signature(&self) -> &Signature {
        self.bean.signature(self.function)
    }
}

fn result_to_json(bean: &Bean, signature: &Signature, results: &Values) -> Result<Value, Failure> {
    match results.to_json(signature.results()) {
        Ok(mut values) => Ok(values.pop().unwrap_or_default()),
        Err(error) => Err(Failure::failed(bean, error.to_string())),
    }
}

/// Returns the `ok` of a `result`, or the whole of any other value. An `err` becomes a failure with its text.
pub(in crate::context) fn ok_value(bean: &Bean, signature: &Signature, results: &Values) -> Result<Value, Failure> {
    let mut result = result_to_json(bean, signature, results)?;
    if !matches!(signature.result, Some(Type::Result(_))) {
        return Ok(result);
    }
    let reason = match result.get("err") {
        None => return Ok(result["ok"].take()),
        Some(Value::String(text)) => text.clone(),
        Some(Value::Null) => "it returned an error".to_owned(),
        Some(other) => other.to_string(),
    };
    Err(Failure::failed(bean, reason))
}
