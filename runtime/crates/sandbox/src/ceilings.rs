//! `tenants.allow`: the most that a tenant's manifest may grant. It is among the parts of each `Account`.

use std::path::PathBuf;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::host::{Endpoint, Origin, Reach};
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::environment::Located;
use wasmboot_config::tenancy::Tenancy;

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Ceilings {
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

impl Ceilings {
    pub(super) fn of(tenancy: &Tenancy) -> Arc<Self> {
        tenancy.account.parts.get().unwrap_or_default()
    }

    pub(super) fn origins(&self) -> Vec<Origin> {
        let sockets = self.sockets.iter().map(|endpoint| &endpoint.0);
        self.http.iter().chain(sockets).cloned().collect()
    }

    /// Where a name leads is known only when it is used, and is checked then.
    pub(super) fn check_origin(&self, bean: &str, grant: &Origin, place: Option<&Place>) -> Result<(), Problem> {
        let reach = Reach {
            granted: vec![grant.clone()],
            ceiling: Some(self.origins()),
        };
        reach.check(grant, grant.address().0.parse().ok()).map_err(|_| {
            let line = format!("allow.{} = [\"{grant}\"]", grant.scheme().key());
            above(bean, &grant.to_string(), &line).at(place)
        })
    }

    pub(super) fn check_passwords(&self, bean: &str, grant: &Located<bool>) -> Result<(), Problem> {
        match grant.value && !self.passwords {
            true => Err(above(bean, "passwords", "allow.passwords = true").at(&grant.place)),
            false => Ok(()),
        }
    }
}

fn above(bean: &str, grant: &str, line: &str) -> Problem {
    Problem::error(
        "refused",
        format!("`{bean}` is granted {grant}, which the host does not allow this tenant"),
    )
    .fix(format!("remove it, or have this added to the host's [tenants]: {line}"))
}
