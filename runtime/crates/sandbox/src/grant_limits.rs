//! `tenants.allow`, which limits what a tenant's manifest may grant. The host stores it in the state of each account.

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;

use super::host::{AllowList, Endpoint, Origin};

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct GrantLimits {
    /// The origins that tenants may grant in `allow.http`.
    http: Vec<Origin>,
    /// The hosts and ports that tenants may grant in `allow.sockets`.
    sockets: Vec<Endpoint>,
    /// Folders of the host that tenants may read. They name them by their absolute paths.
    pub files: Vec<Located<PathBuf>>,
    /// The registries, or the repositories in them, from which tenants may take components by digest.
    pub registries: Vec<String>,
    /// The URLs that tenants may name as `app.security.jwt.jwks`.
    pub key_sets: Vec<String>,
    /// Whether tenants may grant `allow.passwords`, which takes much memory and time.
    passwords: bool,
}

impl GrantLimits {
    /// Returns `None` if the policy allows any grant. A limited policy whose account has no entry may grant nothing.
    pub(super) fn of(policy: &Policy) -> Option<Arc<Self>> {
        policy
            .has_grant_limits
            .then(|| policy.account.state.get().unwrap_or_default())
    }

    pub(super) fn origins(&self) -> Vec<Origin> {
        let sockets = self.sockets.iter().map(|endpoint| &endpoint.0);
        self.http.iter().chain(sockets).cloned().collect()
    }

    /// A host name's addresses are unknown until it is used, and are checked then.
    pub(super) fn check_origin(&self, bean: &str, grant: &Origin, place: Option<&Place>) -> Result<(), Problem> {
        let allow_list = AllowList {
            granted: vec![grant.clone()],
            host_limit: Some(self.origins()),
        };
        allow_list.check(grant, grant.address().0.parse().ok()).map_err(|_| {
            let line = format!("allow.{} = [\"{grant}\"]", grant.scheme().key());
            not_allowed(bean, &grant.to_string(), &line).at(place)
        })
    }

    pub(super) fn check_passwords(&self, bean: &str, grant: &Located<bool>) -> Result<(), Problem> {
        if grant.value && !self.passwords {
            return Err(not_allowed(bean, "passwords", "allow.passwords = true").at(&grant.place));
        }
        Ok(())
    }
}

fn not_allowed(bean: &str, grant: &str, line: &str) -> Problem {
    Problem::error(
        "refused",
        format!("`{bean}` is granted {grant}, which the host does not allow this tenant"),
    )
    .fix(format!("remove it, or have this added to the host's [tenants]: {line}"))
}
