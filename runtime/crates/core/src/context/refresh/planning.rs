//! Resolves the definitions and plans them: some early, for the extensions, and at last all.

use std::sync::Arc;

use super::{Outcome, Purpose, Refresh, Stopped};
use crate::context::Bean;
use crate::context::application_scope::Claim;
use crate::context::events::Listener;
use crate::context::extensions::Weaver;
use crate::plan::{Definition, Plan, Request, interfaces};
use crate::starter::{OpenFor, Round};
use wasmboot_config::diagnostics::Problems;

impl Refresh {
    /// Finds the declarations of the manifests, of scanning and of code.
    pub(super) fn prepare(&mut self) -> Outcome {
        let registry = &mut self.resolver.lock().registry;
        registry.declare(&mut self.problems);
        for change in std::mem::take(&mut self.extensions.definitions) {
            self.problems.capture(registry.apply(change, "host code", None));
        }
        Ok(())
    }

    /// Building and reading components takes long, so it happens on a thread that may block.
    pub(super) async fn resolve(&mut self) {
        let resolver = self.resolver.clone();
        let resolving = self.context.policy().run_start_step(move || resolver.lock().resolve());
        self.resolved = resolving.await;
    }

    /// Returns the extensions of one kind, in the order they were registered. One that lacks the role never runs, and
    /// planning reports it.
    pub(super) fn extensions_exporting(&self, interface: &str) -> Vec<Arc<Definition>> {
        let definitions = self.resolved.definitions.iter();
        definitions
            .filter(|definition| definition.is_infrastructure() && definition.exports(interface))
            .cloned()
            .collect()
    }

    /// Plans the definitions at `roots` with all that they need, and has the starters and the aspects add their advice.
    fn plan_round(&mut self, roots: &[usize], is_last: bool, problems: &mut Problems) {
        let inherited = self.context.inherited_definitions();
        let request = Request {
            resolved: &self.resolved,
            inherited: &inherited,
            allows_cycles: self.context.shared.options.allows_cycles,
            host_imports: &self.extensions.host_imports,
            roots,
        };
        let plan = Plan::new(&request, problems);
        let mut added = self.context.add_beans(&plan, &self.extensions, problems);

        let beans: Vec<_> = added.iter().map(|planned| planned.bean.clone()).collect();
        let round = Round {
            context: &self.context,
            beans: &beans,
            is_last,
        };
        let mut advice = self.context.starters.plan(round, problems);
        // Another context may have wired a bean of the `application` scope.
        added.retain(|planned| !planned.bean.is_wired());
        for planned in &mut added {
            planned.advice = advice.take(&planned.bean);
        }
        Weaver::new(&self.context, &mut added, is_last, problems).weave(&self.extensions.aspects);
        self.planned
            .extend(added.into_iter().map(|planned| (planned.bean.identity(), planned)));
    }

    async fn compile_planned(&mut self) -> Problems {
        let in_order = self
            .context
            .beans()
            .filter_map(|bean| self.planned.remove(&bean.identity()));
        let (compiled, problems) = self.context.compile(in_order.collect()).await;
        self.planned
            .extend(compiled.into_iter().map(|planned| (planned.bean.identity(), planned)));
        problems
    }

    /// Starts extensions, and the beans that they need, ahead of the rest. That fixes their definitions.
    pub(super) async fn start_early(&mut self, extensions: &[Arc<Definition>]) -> Outcome<Vec<Arc<Bean>>> {
        if extensions.is_empty() {
            return Ok(Vec::new());
        }
        let all = &self.resolved.definitions;
        let index_of = |extension: &Arc<Definition>| all.iter().position(|known| known.name == extension.name);
        let roots: Vec<usize> = extensions.iter().filter_map(index_of).collect();
        let earlier_beans = self.context.beans.len();
        let mut problems = Problems::default();
        self.plan_round(&roots, false, &mut problems);
        if !problems.has_errors() {
            problems.extend(self.compile_planned().await);
        }
        let has_failed = problems.has_errors();
        self.problems.extend(problems);
        if has_failed {
            return Err(Stopped);
        }

        self.open_starters(OpenFor::Extensions).await?;
        for bean in self.context.beans().skip(earlier_beans) {
            let definition = bean.definition.clone();
            self.resolver
                .lock()
                .registry
                .fixed
                .insert(definition.name.clone(), definition);
        }
        self.wire_all(&self.host_bean_post_processors()).await?;
        let find = |extension: &Arc<Definition>| self.context.bean(&extension.name);
        let beans: Vec<_> = extensions.iter().filter_map(find).collect();
        for bean in &beans {
            self.start_bean(bean).await?;
        }
        Ok(beans)
    }

    /// Plans every bean. Whatever planning can find is reported here, all at once, before they start.
    pub(super) async fn plan_all(&mut self) -> Outcome {
        self.is_planned = true;
        let mut problems = std::mem::take(&mut self.resolved.problems);
        let mut roots: Vec<usize> = (0..self.resolved.definitions.len()).collect();
        // Bean post-processors start first, and lazy beans last.
        roots.sort_by_key(|&index| {
            let definition = &self.resolved.definitions[index];
            (!definition.exports(interfaces::BEAN_POST_PROCESSOR), definition.is_lazy)
        });
        self.plan_round(&roots, true, &mut problems);
        self.problems.extend(problems);
        self.listeners = Listener::all(&self.context, &mut self.problems);
        if let Some(factory) = &self.extensions.server {
            self.server = factory.plan(&self.context, &mut self.problems);
        }
        self.web = self.server.as_ref().map(|server| (server.kind(), server.routes()));

        // A check goes on after errors, since it checks the message bundles too.
        if self.purpose == Purpose::Check {
            return Ok(());
        }
        if !self.problems.has_errors() {
            let problems = self.compile_planned().await;
            self.problems.extend(problems);
        }
        if self.problems.has_errors() {
            // The port is tried as well, or the user would fix everything else and only then learn that it is taken.
            self.create_server()?;
            return Err(Stopped);
        }
        Ok(())
    }

    /// Wires the beans of a check as they were planned, so that the report can show their advice. They have no
    /// programs, so a bean that a running context shares is left for that context to wire.
    pub(super) fn wire_for_report(&mut self) {
        for (_, planned) in self.planned.drain() {
            if !Claim::is_held_elsewhere(&planned.bean, 0) {
                planned.wire();
            }
        }
    }
}
