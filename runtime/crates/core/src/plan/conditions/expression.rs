//! Expressions in conditions, in the syntax of Jinja. The policy decides whether they are parsed and evaluated in a
//! worker process.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use minijinja::value::{Rest, Serde, ValueKind};
use minijinja::{Environment, Error, ErrorKind, UndefinedBehavior, Value};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use wasmboot_config::Opaque;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::policy::{Isolation, Policy};
use wasmboot_config::worker_process::{JobResult, TemplateJob, ask_host};

/// Roughly the number of operations that one evaluation may take.
const FUEL: u64 = 50_000;
/// The parser recurses for each sign in `---1`, so this also bounds its stack.
const MAX_LENGTH: usize = 1024;

pub const EXPRESSIONS: TemplateJob = TemplateJob {
    name: "expression",
    work: run_in_worker,
};

static ENGINE: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut engine = Environment::new();
    engine.set_undefined_behavior(UndefinedBehavior::Strict);
    engine.set_fuel(Some(FUEL));
    engine
});

pub struct Expression(Opaque<Backend>);

/// Why an expression has no value. It is only text, because it may come from a worker process.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct EvaluationError(String);

enum Backend {
    Compiled(minijinja::Expression<'static, 'static>),
    InWorker(String, Arc<Policy>),
}

/// What is sent to the worker. Without variables, the expression is only parsed.
#[derive(Serialize, Deserialize)]
struct Job<V> {
    text: String,
    variables: Option<BTreeMap<String, Variable<V>>>,
}

#[derive(Serialize, Deserialize)]
enum Variable<V> {
    Data(V),
    /// A function, which the worker asks the host to call.
    Function,
}

impl Expression {
    pub fn compile(text: &str, policy: &Arc<Policy>) -> Result<Self, Problem> {
        let parsed = match policy.template_engine {
            _ if text.len() > MAX_LENGTH => Err(format!("it is longer than {MAX_LENGTH} bytes")),
            Isolation::WorkerProcess => encode_job(text, None)
                .and_then(|job| EXPRESSIONS.run_at_start(policy, &job))
                .map(|_| Backend::InWorker(text.to_owned(), policy.clone())),
            Isolation::InProcess => compile(text).map(Backend::Compiled),
        };
        parsed.map(|form| Self(Opaque::new(form))).map_err(|reason| {
            Problem::error(
                "invalid-expression",
                format!("this is not a valid expression: {reason}"),
            )
            .fix("write it as in Jinja, with `and`, `or`, `not`, `==`, `<` and `in`")
        })
    }

    pub fn holds(&self, variables: Value) -> Result<bool, EvaluationError> {
        self.evaluate(variables).map_err(EvaluationError)
    }

    fn evaluate(&self, variables: Value) -> Result<bool, String> {
        match &*self.0 {
            Backend::Compiled(compiled) => evaluate(compiled, variables),
            Backend::InWorker(text, policy) => {
                let job = encode_job(text, Some(&variables))?;
                Ok(EXPRESSIONS.run(policy, &job, |request| answer_call(&variables, request))? == "true")
            }
        }
    }
}

fn compile(text: &str) -> Result<minijinja::Expression<'static, 'static>, String> {
    ENGINE.compile_expression_owned(text.to_owned()).map_err(error_message)
}

fn evaluate(compiled: &minijinja::Expression<'_, '_>, variables: Value) -> Result<bool, String> {
    match compiled.eval(variables).map_err(error_message)? {
        value if value.is_undefined() => Err("it names something that is not defined".to_owned()),
        value => Ok(value.is_true()),
    }
}

fn encode_job(text: &str, variables: Option<&Value>) -> Result<String, String> {
    let variable = |(name, value): (Value, Value)| match value.kind() {
        ValueKind::Plain => (name.to_string(), Variable::Function),
        _ => (name.to_string(), Variable::Data(value)),
    };
    let pairs = variables.and_then(|variables| variables.as_object()?.try_iter_pairs());
    let job = Job {
        text: text.to_owned(),
        variables: pairs.map(|pairs| pairs.map(variable).collect()),
    };
    serde_json::to_string(&job).map_err(|error| error.to_string())
}

/// Answers the worker's call of a function.
fn answer_call(variables: &Value, request: &str) -> JobResult {
    if request.len() > 16 * MAX_LENGTH {
        return Err("the arguments of a function are too large".to_owned());
    }
    let (name, arguments): (String, Vec<Json>) = serde_json::from_str(request).map_err(|error| error.to_string())?;
    let arguments = Vec::from_iter(arguments.iter().map(|argument| Value::from(Serde(argument))));
    let result = variables
        .get_attr(&name)
        .and_then(|function| function.call(&mut ENGINE.empty_state(), &arguments));
    serde_json::to_string(&result.map_err(error_message)?).map_err(|error| error.to_string())
}

fn run_in_worker(job: &str) -> JobResult {
    let job: Job<Json> = serde_json::from_str(job).map_err(|error| error.to_string())?;
    let compiled = compile(&job.text)?;
    let Some(variables) = job.variables else {
        return Ok(String::new());
    };
    let variables = variables.into_iter().map(|(name, variable)| match variable {
        Variable::Data(data) => (name, Value::from(Serde(&data))),
        Variable::Function => (
            name.clone(),
            Value::from_function(move |arguments: Rest<Value>| {
                call_host_function(&name, &arguments)
                    .map_err(|error| Error::new(ErrorKind::InvalidOperation, error.to_string()))
            }),
        ),
    });
    evaluate(&compiled, Value::from_pairs(variables)).map(|holds| holds.to_string())
}

fn call_host_function(name: &str, arguments: &[Value]) -> Result<Value, wasmboot_config::diagnostics::BoxError> {
    let result = ask_host(&serde_json::to_string(&(name, arguments))?)?;
    Ok(Value::from(Serde(&serde_json::from_str::<Json>(&result)?)))
}

fn error_message(error: Error) -> String {
    error.detail().map_or_else(|| error.kind().to_string(), str::to_owned)
}
