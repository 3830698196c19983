//! The run sequence, its events, the banner, signals, and the report of a check.

mod banner;
mod builder;
mod contents;
mod format_1;
mod lints;
mod packaged;
mod protection;
mod report;
mod runners;
mod sequence;
mod settings;
mod signals;
mod testing;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::Value;

pub use builder::{Builder, Supervisor};
pub use contents::{Contents, path_in_file};
pub use report::Report;
pub use settings::{DEFAULT_NAME, Settings};
pub use signals::watch_signals;

use crate::context::{Bean, Call, Context, Event, names};
use crate::logging;
use crate::plan::find_function;
use wasmboot_config::diagnostics::{Error, Problem, nearest, quoted_list};
use wasmboot_config::environment::{Environment, Kind};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{FunctionId, Values};

/// A started application. The crate `wasmboot` wraps it, and documents its methods.
pub struct Application {
    context: Arc<Context>,
    environment: Environment,
    exit_code: u8,
}

impl Application {
    pub fn id(&self) -> &str {
        self.context.id()
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.context.address()
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.context
    }

    pub fn keeps_running(&self) -> bool {
        self.context.keeps_running()
    }

    pub fn exit_code(&self) -> u8 {
        self.exit_code
    }

    pub fn property(&self, key: &str) -> Result<Option<String>, Error> {
        self.environment.all().get(key).map_err(error)
    }

    pub async fn call(&self, bean: &str, function: &str, arguments: &[Value]) -> Result<Value, Error> {
        let (bean, function) = self.find(bean, function)?;
        let signature = bean.signature(function).clone();
        let arguments = Values::from_json(&signature.params, arguments)
            .map_err(|reason| invalid_arguments("the arguments do", &bean, function, &reason.to_string()))?;
        let results = call(&self.context, bean, function, arguments).await?;
        let mut results = results
            .to_json(signature.results())
            .map_err(|reason| error(Problem::error("unsupported", reason.to_string())))?;
        Ok(results.pop().unwrap_or_default())
    }

    /// Calls a function with arguments and a result in WAVE, as in `add(1, 2)`.
    pub async fn call_in_wave(&self, bean: &str, function: &str, arguments: &str) -> Result<String, Error> {
        let (bean, function) = self.find(bean, function)?;
        let signature = bean.signature(function).clone();
        let arguments = Values::from_wave(&signature.params, arguments).map_err(|reason| {
            let reason = format!("{reason}; write them in WAVE, as in {{id: 1, text: \"tea\"}}");
            invalid_arguments("the arguments do", &bean, function, &reason)
        })?;
        let results = call(&self.context, bean, function, arguments).await?;
        match signature.result {
            Some(_) => results
                .to_wave(signature.results())
                .map_err(|reason| error(Problem::error("unsupported", reason.to_string()))),
            None => Ok("()".to_owned()),
        }
    }

    pub async fn publish(&self, name: &str, payload: Value) -> Result<(), Error> {
        if names::is_reserved(name) {
            return Err(error(
                Problem::error("refused", format!("only wasmboot publishes `{name}`")).fix("choose another name"),
            ));
        }
        let context = self.context.clone();
        let mut event = Event::built_in(name, self.id());
        event.payload = payload;
        run_to_completion(&self.context, async move { context.publish(event).await })
            .await
            .map_err(error)
    }

    pub async fn end_scope(&self, scope: &str, key: &str) {
        self.context.scope_end(scope).end(key).await;
    }

    pub async fn stop(&self) {
        self.context.stop().await;
    }

    pub async fn start(&self) -> Result<(), Error> {
        self.context.start().await.map_err(error)
    }

    pub async fn close(&self) {
        let context = self.context.clone();
        run_to_completion(&self.context, async move { context.close().await }).await;
    }

    /// Returns the files of its configuration, and the files and folders that it may write.
    pub fn files(&self) -> (Vec<PathBuf>, Vec<PathBuf>) {
        let view = self.environment.all();
        let sources = view
            .sources()
            .filter(|source| matches!(source.kind, Kind::Manifest | Kind::File));
        let read = sources
            .map(|source| PathBuf::from(&source.name))
            .filter(|path| path.is_file());
        let beans = self.context.beans();
        let mut written: Vec<_> = beans
            .flat_map(|bean| bean.definition.grants.writable_folders())
            .collect();
        written.extend(logging::file_path());
        written.extend(self.context.describe().written_files);
        (read.collect(), written)
    }

    fn find(&self, name: &str, function: &str) -> Result<(Arc<Bean>, FunctionId), Error> {
        let bean = find_bean(&self.context, name).map_err(error)?;
        let function = find_function(&bean.definition.world, bean.name(), function).map_err(error)?;
        let signature = bean.signature(function);
        if let Some((resource, _)) = signature.handles().first() {
            let message = format!(
                "`{}` passes the resource {resource}, which only another bean can hold",
                bean.definition.world.label(function)
            );
            return Err(error(
                Problem::error("unsupported", message)
                    .fix("call a function whose parameters and result are plain values"),
            ));
        }
        Ok((bean, function))
    }
}

pub fn find_bean(context: &Context, name: &str) -> Result<Arc<Bean>, Problem> {
    context.bean(name).ok_or_else(|| {
        let names = || context.beans().flat_map(|bean| bean.definition.names());
        let fix = match nearest(name, names()) {
            Some(near) => format!("did you mean `{near}`?"),
            None if names().next().is_some() => format!("use one of {}", quoted_list(names())),
            None => {
                "declare it in [beans.NAME]; `wasmboot check` shows the beans that a condition has left out".to_owned()
            }
        };
        Problem::error("no-such-bean", format!("there is no bean `{name}`")).fix(fix)
    })
}

async fn call(context: &Context, bean: Arc<Bean>, function: FunctionId, arguments: Values) -> Result<Values, Error> {
    run_to_completion(
        context,
        Call::new(bean, function, arguments, context.caller())
            .made_under(context.policy())
            .run_and_finish(),
    )
    .await
    .map_err(error)
}

/// Runs `work` in a task of its own. Cancelling it with the caller's future would discard every instance that it is in.
async fn run_to_completion<T: Send + 'static>(context: &Context, work: impl Future<Output = T> + Send + 'static) -> T {
    context
        .policy()
        .spawn(work)
        .await
        .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}

fn invalid_arguments(subject: &str, bean: &Bean, function: FunctionId, reason: &str) -> Error {
    let (name, signature) = bean.definition.world.exported(function);
    let problem = Problem::error("invalid-arguments", format!("{subject} not fit `{name}`: {reason}"));
    error(problem.fix(format!("give those of {name}: {signature}")))
}

/// These errors go to an embedder or a command, whose applications have the secrets of the process.
fn error(problem: impl Into<Problem>) -> Error {
    Error::new(problem.into(), &Policy::process().secrets)
}
