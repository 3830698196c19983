//! The beans that a host shares with its tenants.
//!
//! A shared bean's code never runs in a tenant's task, and a tenant's code never runs in one of the host's. A call
//! crosses from one to the other when the calling bean's policy isolates it from the parent and the callee's does not.

mod call;
mod calling_tenant;
mod shares;

use std::sync::Arc;

pub(super) use calling_tenant::{CallingTenant, ContextClosed};
pub(super) use shares::{HandleTotals, TenantShares};

use super::{Bean, Caller, Context};
use crate::plan::Scope;
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

impl Context {
    /// Checks that tenants can share these beans, and starts those that are lazy.
    pub async fn share(&self, names: &[Located<String>]) -> Problems {
        let mut problems = Problems::default();
        for bean in self.shareable_beans(names, &mut problems) {
            let caller = Caller::default();
            problems.capture(bean.start(&caller).await.map_err(Problem::from));
            caller.finish().await;
        }
        problems
    }

    /// Returns the beans of these names that tenants can share, and reports the others. It starts nothing.
    pub fn shareable_beans(&self, names: &[Located<String>], problems: &mut Problems) -> Vec<Arc<Bean>> {
        let mut beans = Vec::new();
        for name in names {
            match self.shareable_bean(name) {
                Ok(bean) => beans.push(bean),
                Err(problem) => problems.push(problem.at(&name.place)),
            }
        }
        beans
    }

    fn shareable_bean(&self, name: &str) -> Result<Arc<Bean>, Problem> {
        let Some(bean) = self.bean(name) else {
            let fix = match nearest(name, self.beans().flat_map(|bean| bean.definition.names())) {
                Some(near) => format!("did you mean `{near}`?"),
                None => format!("define [beans.{name}], or take it out of the list"),
            };
            let message = format!("`tenants.share` names `{name}`, and there is no such bean");
            return Err(Problem::error("no-such-bean", message).fix(fix));
        };
        let bean = bean.or_substitute(None);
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

    /// Whether a call is running or waiting, or an event is in a queue. Only a context whose tasks are scheduled, as a
    /// tenant's are, counts its calls.
    pub fn is_busy(&self) -> bool {
        let has_calls = self
            .shared
            .busy
            .as_ref()
            .is_some_and(|busy| Arc::strong_count(busy) > 1);
        has_calls || self.queued_events() > 0
    }
}

impl Bean {
    /// Whether this is a bean of the host's, and `user` is the policy of one of its tenants.
    pub(super) fn is_isolated_from(&self, user: &Policy) -> bool {
        user.is_isolated_from_parent && !self.policy().is_isolated_from_parent
    }
}
