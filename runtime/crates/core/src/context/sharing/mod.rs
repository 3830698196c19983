//! The beans that a host shares with its tenants. No code of theirs ever runs in a tenant's task, and no code of a
//! tenant's in theirs.

mod portion;
mod visit;
mod visitor;

use std::sync::Arc;

pub(super) use portion::Portions;
pub(super) use visitor::{Departed, Visitor};

use super::{Bean, Caller, Context, Shared};
use crate::plan::Scope;
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::tenancy::{self, Tenancy};

impl Context {
    /// Checks that tenants can share these beans, and starts those that are lazy.
    pub async fn share(&self, names: &[Located<String>]) -> Problems {
        let mut problems = Problems::default();
        for bean in self.shareable_beans(names, &mut problems) {
            let caller = Caller::default();
            problems.keep(bean.start(&caller).await.map_err(Problem::from));
            caller.finish().await;
        }
        problems
    }

    /// The check alone, which needs only the plan.
    pub fn shareable_beans(&self, names: &[Located<String>], problems: &mut Problems) -> Vec<Arc<Bean>> {
        let found = names
            .iter()
            .map(|name| self.shareable(name).map_err(|problem| problem.at(&name.place)));
        found.filter_map(|bean| problems.keep(bean)).collect()
    }

    fn shareable(&self, name: &str) -> Result<Arc<Bean>, Problem> {
        let bean = self.bean(name).ok_or_else(|| {
            let fix = match nearest(name, self.beans().flat_map(|bean| bean.definition.names())) {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("define [beans.{name}], or take it out of the list"),
            };
            Problem::error(
                "no-such-bean",
                format!("`tenants.share` names `{name}`, and there is no such bean"),
            )
            .fix(fix)
        })?;
        let bean = bean.substitute_for(None).unwrap_or(bean);
        match &bean.definition.scope {
            _ if bean.definition.bodies.is_empty() => Ok(bean),
            Scope::Singleton | Scope::Pooled | Scope::Application | Scope::Tenant => Ok(bean),
            scope => {
                let name = bean.name();
                let message = format!("`{name}` has the scope `{scope}`, so tenants cannot share it");
                Err(Problem::error("invalid-scope", message).fix(format!(
                    "set `scope` in [beans.{name}] to `singleton`, `pooled` or `tenant`, or put the bean in the template"
                )))
            }
        }
    }

    /// Whether a tenant has a call running or waiting, or an event in a queue. Other contexts count only their events.
    pub fn is_busy(&self) -> bool {
        self.shared
            .calls
            .as_ref()
            .is_some_and(|calls| Arc::strong_count(calls) > 1)
            || self.queued_events() > 0
    }
}

impl Bean {
    /// The tenant whose task this is, if the bean is the host's.
    pub(super) fn visiting_tenant(&self) -> Option<Arc<Tenancy>> {
        self.shared.tenancy.is_none().then(tenancy::current)?
    }
}

impl Shared {
    /// Starts work of this context's, whoever has caused it.
    pub(super) fn start_task(&self, work: impl Future<Output = ()> + Send + 'static) {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        match (&self.tenancy, tenancy::current()) {
            (Some(own), _) => runtime.spawn(own.clone().run(work)),
            (None, Some(visiting)) => runtime.spawn(visiting.account.visit(work)),
            (None, None) => runtime.spawn(work),
        };
    }
}
