//! Compiles the components of planned beans, and times that, since a tenant's start has a separate limit for it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Context;
use super::planned::PlannedBean;
use super::wired::Import;
use crate::plan::{Body, Scope};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_sandbox::{Program, Sandbox};

/// The time that one start has spent compiling. A context compiles one round of beans at a time.
#[derive(Default)]
pub struct CompileTimer(Mutex<Times>);

#[derive(Default)]
struct Times {
    finished: Duration,
    running_since: Option<Instant>,
}

/// The time counts until this is dropped.
struct CompileTimerGuard(Arc<CompileTimer>);

impl CompileTimer {
    /// Returns the time so far, including that of a round that is running.
    pub fn time(&self) -> Duration {
        let times = self.0.lock();
        times.finished + times.running_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    fn begin(self: Arc<Self>) -> CompileTimerGuard {
        self.0.lock().running_since = Some(Instant::now());
        CompileTimerGuard(self)
    }
}

impl Drop for CompileTimerGuard {
    fn drop(&mut self) {
        let mut times = self.0.0.lock();
        if let Some(since) = times.running_since.take() {
            times.finished += since.elapsed();
        }
    }
}

impl Context {
    /// Compiles and links the components of planned beans, on a thread that may block if there is anything to wait for.
    pub(super) async fn compile(&self, mut beans: Vec<PlannedBean>) -> (Vec<PlannedBean>, Problems) {
        let policy = self.policy();
        // A tenant that wakes has its programs in memory, and the hand-off to a thread would take longer than the rest.
        // They are held meanwhile, so that none is evicted and has to be compiled on this thread after all.
        if !policy.shares_process_resources
            && let Some(_programs) = already_linked(&self.sandbox, &beans)
        {
            let problems = compile(&self.sandbox, &mut beans);
            return (beans, problems);
        }
        let _timer = policy.state.get_or_insert_with(CompileTimer::default).begin();
        let sandbox = self.sandbox.clone();
        let compiling = policy.run_blocking(move || {
            let problems = compile(&sandbox, &mut beans);
            (beans, problems)
        });
        compiling.await
    }
}

/// Returns each of a bean's components, with whether each of its imports leaves the sandbox.
fn components(planned: &PlannedBean) -> impl Iterator<Item = (&Body, Vec<bool>)> {
    let bodies = planned.bean.definition.bodies.iter().zip(&planned.wiring.bodies);
    bodies.map(|(body, wiring)| {
        let forwarded = wiring.imports.iter().map(|import| !matches!(import, Import::Wasi));
        (body, forwarded.collect())
    })
}

fn already_linked(sandbox: &Sandbox, beans: &[PlannedBean]) -> Option<Vec<Arc<Program>>> {
    let components = beans.iter().flat_map(components);
    components
        .map(|(body, forwarded)| sandbox.cached_program(&body.binary, forwarded))
        .collect()
}

fn compile(sandbox: &Sandbox, beans: &mut [PlannedBean]) -> Problems {
    let mut binaries = Vec::new();
    for PlannedBean { bean, .. } in beans.iter() {
        binaries.extend(bean.definition.bodies.iter().map(|body| (bean.name(), &*body.binary)));
    }
    sandbox.compile(&binaries);

    let mut problems = Problems::default();
    for planned in beans {
        match link(sandbox, planned) {
            Ok(programs) => planned.programs = programs,
            Err(problem) => problems.push(problem.at(&planned.bean.definition.place)),
        }
    }
    problems
}

fn link(sandbox: &Sandbox, planned: &PlannedBean) -> Result<Vec<Arc<Program>>, Problem> {
    let definition = &planned.bean.definition;
    let is_recycled = definition.scope == Scope::Request && planned.bean.policy().shares_process_resources;
    let mut programs = Vec::new();
    for (body, forwarded) in components(planned) {
        definition.grants.check_world(&body.binary)?;
        programs.push(if is_recycled {
            sandbox.link_for_requests(&body.binary, forwarded)?
        } else {
            sandbox.link(&body.binary, forwarded)?
        });
    }
    Ok(programs)
}
