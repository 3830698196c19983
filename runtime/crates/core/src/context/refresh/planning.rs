//! Resolves the definitions and plans them: some early, for the extensions, and at last all.

use std::sync::Arc;

use super::{Outcome, Purpose, Refresh, Stopped};
use crate::context::events::Listener;
use crate::context::{Bean, Occasion, Round, lock};
use crate::plan::{Definition, Plan, Request, interfaces};
use wasmboot_config::diagnostics::Problems;
use wasmboot_config::tenancy;

impl Refresh {
    /// Finds the declarations of the manifests, of scanning and of code.
    pub(super) fn prepare(&mut self) -> Outcome {
        let mut definitions = lock(&self.definitions);
        let (registry, _) = &mut *definitions;
        registry.declare(&mut self.problems);
        for change in std::mem::take(&mut self.extensions.definitions) {
            self.problems.keep(registry.apply(change, "host code", None));
        }
        Ok(())
    }

    /// Building and reading components takes long, so it happens on a thread that may block.
    pub(super) async fn resolve(&mut self) {
        let definitions = self.definitions.clone();
        let resolving = tenancy::run_start_step(move || {
            let (registry, around) = &mut *lock(&definitions);
            registry.resolve(around)
        });
        self.resolved = resolving.await;
    }

    /// The extensions of one kind, in the order they were registered. One that lacks the role never
    /// runs, and planning reports it.
    pub(super) fn exporting(&self, interface: &str) -> Vec<Arc<Definition>> {
        let definitions = self.resolved.definitions.iter();
        definitions
            .filter(|definition| definition.is_infrastructure() && definition.exports(interface))
            .cloned()
            .collect()
    }

    fn install(&mut self, roots: &[usize], is_last: bool, problems: &mut Problems) -> Vec<Arc<Bean>> {
        let inherited: Vec<_> = self
            .context
            .inherited
            .iter()
            .map(|bean| bean.definition.clone())
            .collect();
        let request = Request {
            resolved: &self.resolved,
            inherited: &inherited,
            allows_cycles: self.context.shared.options.allows_cycles,
            host_imports: &self.extensions.host_imports,
            roots,
        };
        let plan = Plan::new(&request, problems);
        let installed = self.context.install(&plan, &self.extensions, problems);
        Round::run(&self.context, &installed, is_last, problems);
        installed
    }

    /// Starts extensions, and the beans that they need, ahead of the rest. That fixes their definitions.
    pub(super) async fn start_early(&mut self, extensions: &[Arc<Definition>]) -> Outcome<Vec<Arc<Bean>>> {
        if extensions.is_empty() {
            return Ok(Vec::new());
        }
        let all = &self.resolved.definitions;
        let roots: Vec<usize> = extensions
            .iter()
            .filter_map(|wanted| all.iter().position(|known| known.name == wanted.name))
            .collect();
        let mut problems = Problems::default();
        let installed = self.install(&roots, false, &mut problems);
        if !problems.has_errors() {
            problems.extend(self.context.compile(installed.clone()).await);
        }
        let has_failed = problems.has_errors();
        self.problems.extend(problems);
        if has_failed {
            return Err(Stopped);
        }
        self.open_services(Occasion::Extensions).await?;
        let fixed = installed
            .iter()
            .map(|bean| (bean.definition.name.clone(), bean.definition.clone()));
        lock(&self.definitions).0.fixed.extend(fixed);
        self.treat(&installed, &self.host_bean_post_processors()).await?;
        let beans: Vec<_> = extensions
            .iter()
            .filter_map(|extension| self.context.bean(&extension.name))
            .collect();
        for bean in &beans {
            self.start_bean(bean).await?;
        }
        Ok(beans)
    }

    /// Plans every bean. Whatever planning can find is reported here, all at once, before they start.
    pub(super) async fn plan_all(&mut self) -> Outcome {
        self.is_planned = true;
        let mut problems = std::mem::take(&mut self.resolved.problems);
        let definitions = &self.resolved.definitions;
        let mut roots: Vec<usize> = (0..definitions.len()).collect();
        roots.sort_by_key(|&bean| {
            (
                !definitions[bean].exports(interfaces::BEAN_POST_PROCESSOR),
                definitions[bean].is_lazy,
            )
        });
        let installed = self.install(&roots, true, &mut problems);
        self.problems.extend(problems);
        self.listeners = Listener::all(&self.context, &mut self.problems);
        self.server = self
            .extensions
            .server
            .as_ref()
            .and_then(|factory| factory.plan(&self.context, &mut self.problems));
        self.web = self.server.as_ref().map(|server| (server.kind(), server.routes()));

        if self.purpose != Purpose::Check && !self.problems.has_errors() {
            let problems = self.context.compile(installed).await;
            self.problems.extend(problems);
        }
        match self.purpose {
            // The message bundles are checked too.
            Purpose::Check => Ok(()),
            // So is the port, or the user would mend everything else only to hear of that next.
            _ if self.problems.has_errors() => self.create_server().and(Err(Stopped)),
            _ => Ok(()),
        }
    }
}
