//! `roles`: refuses a call whose principal lacks them.

use std::fmt;

use async_trait::async_trait;

use wasmboot_core::context::{Access, Bean, Call, Caller, Failure, Interceptor, Principal, Reply};
use wasmboot_sandbox::FunctionId;

/// The caller needs one role of each list.
pub(super) struct Roles(pub Vec<Vec<String>>);

/// An empty list lets anyone in, and `*` anyone who is known.
pub fn has_any(principal: Option<&Principal>, roles: &[String]) -> bool {
    roles.is_empty() || principal.is_some_and(|principal| roles.iter().any(|role| principal.has_role(role)))
}

fn has_all(caller: &Caller, lists: &[Vec<String>]) -> bool {
    lists
        .iter()
        .all(|roles| has_any(caller.principal().map(|principal| &**principal), roles))
}

pub fn may_call(caller: &Caller, bean: &Bean, function: FunctionId) -> bool {
    bean.definition
        .functions
        .get(&function)
        .is_none_or(|settings| has_all(caller, &settings.required_roles))
}

#[async_trait]
impl Interceptor for Roles {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        for role in self.0.iter().flatten() {
            call.caller.note_access(&Access::Role(role));
        }
        if has_all(&call.caller, &self.0) {
            return call.proceed().await;
        }
        call.caller.note_denial();
        let who = call
            .caller
            .principal()
            .map_or("the caller is not known".to_owned(), |principal| {
                format!("{:?} lacks that", principal.name)
            });
        Err(Failure::refused(
            &call.bean,
            format!("`{}` needs the role {self}, and {who}", call.function()),
        )
        .coded("denied")
        .fix("give that role to the user, or for a call outside a request to `app.security.system-roles`"))
    }
}

impl fmt::Display for Roles {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.0.iter().map(|roles| roles.join(" or "))).join(", and "))
    }
}
