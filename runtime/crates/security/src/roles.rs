//! The key `roles` of beans, functions and `app.advice` rules, and the advice that refuses a caller who lacks them.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Security;
use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;
use wasmboot_core::context::{Access, Bean, Call, Caller, Failure, Function, Interceptor, Reply};
use wasmboot_core::starter::Planning;
use wasmboot_sandbox::FunctionId;

/// It is outside all other built-in advice, so that a refused call is not queued, retried or served from a cache.
const ADVICE_ORDER: i32 = 100;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct BeanRoles {
    /// A caller of any of its functions needs one of these, beside the function's own `roles`.
    roles: Vec<String>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct FunctionRoles {
    /// The caller needs one of these. `*` is anyone who has proved who they are.
    roles: Vec<String>,
    /// This key is the web starter's. It is read only to warn of a guarded route that nobody can reach.
    #[schemars(skip)]
    pub(crate) route: Option<Located<String>>,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct RuleRoles {
    /// The caller needs one of these too.
    roles: Vec<String>,
}

/// The lists of roles that guard one function. A caller needs one role of each list.
pub(crate) struct RequiredRoles(Vec<Vec<String>>);

/// An empty list admits anyone, and `*` anyone who is authenticated.
pub(crate) fn has_any_role(caller: &Caller, roles: &[String]) -> bool {
    let principal = caller.principal();
    roles.is_empty() || principal.is_some_and(|principal| roles.iter().any(|role| principal.has_role(role)))
}

impl RequiredRoles {
    pub fn of(bean: &Arc<Bean>, id: FunctionId) -> Self {
        let settings: &FunctionRoles = bean.definition.function_settings(id);
        let function = Function { bean, id, settings };
        let of_bean: &BeanRoles = bean.definition.bean_settings();
        let of_bean = (!function.is_callback()).then_some(&of_bean.roles);
        let of_rules = function.rules::<RuleRoles>().map(|rule| &rule.roles);
        let lists = of_bean.into_iter().chain(of_rules).chain([&settings.roles]);
        Self(lists.filter(|roles| !roles.is_empty()).cloned().collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn admit(&self, caller: &Caller) -> bool {
        self.0.iter().all(|roles| has_any_role(caller, roles))
    }

    fn all(&self) -> impl Iterator<Item = &String> {
        self.0.iter().flatten()
    }
}

/// Advises each function that requires a role.
pub(crate) fn plan(plan: &mut Planning<'_, Security>) {
    for function in plan.functions() {
        let required = RequiredRoles::of(function.bean, function.id);
        if required.is_empty() {
            continue;
        }
        // Spring Security's users may write `hasRole('admin')`.
        if let Some(role) = required.all().find(|role| role.contains('(')) {
            let message = format!("{function} has `{role}` as a role, and roles are no expressions");
            let problem = Problem::error("invalid-value", message).at(&function.bean.definition.place);
            plan.problems
                .push(problem.fix("write just their names: roles = [\"admin\"]"));
        }
        plan.advise(function, ADVICE_ORDER, format!("roles {required}"), Arc::new(required));
    }
}

#[async_trait]
impl Interceptor for RequiredRoles {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        // A cache further out keys its result by the roles that the call has looked at.
        for role in self.all() {
            call.caller.record_access(&Access::Role(role));
        }
        if self.admit(&call.caller) {
            return call.proceed().await;
        }
        call.caller.record_denial();
        let reason = match call.caller.principal() {
            Some(principal) => format!("{:?} lacks that", principal.name),
            None => "the caller is not known".to_owned(),
        };
        let message = format!("`{}` needs the role {self}, and {reason}", call.function());
        Err(Failure::refused(&call.bean, message)
            .with_code("denied")
            .fix("give that role to the user, or for a call outside a request to `app.security.system-roles`"))
    }
}

impl fmt::Display for RequiredRoles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lists: Vec<_> = self.0.iter().map(|roles| roles.join(" or ")).collect();
        f.write_str(&lists.join(", and "))
    }
}
