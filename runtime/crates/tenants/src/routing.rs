//! Finds the tenant of a request, and says which names tenants can have.

use std::net::IpAddr;
use std::sync::Arc;

use crate::Tenants;
use crate::settings::Route;
use crate::tenant::Tenant;
use wasmboot_config::diagnostics::{Problem, escape_controls};
use wasmboot_sandbox::BoxFuture;
use wasmboot_web::{Refusal, TenantRequest, TenantRouter};

const MAX_NAME_LENGTH: usize = 100;

/// Checks a tenant's name, which becomes a folder, a segment of a path, a host name, and a part of a database's URL.
pub fn check_name(name: &str) -> Result<(), Problem> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label = |label: &str| label.starts_with(is_plain) && label.chars().all(|c| is_plain(c) || "-_".contains(c));
    if name.len() <= MAX_NAME_LENGTH && name.split('.').all(is_label) && !name.ends_with(".wapp") {
        return Ok(());
    }
    let problem = Problem::error(
        "invalid-name",
        format!("`{}` cannot be the name of a tenant", escape_controls(name)),
    );
    Err(problem.fix(format!(
        "use up to {MAX_NAME_LENGTH} small letters, digits, `-`, `_` and dots, and start with a letter or a digit"
    )))
}

fn has_version(tenant: &Tenant) -> bool {
    tenant.state.lock().record.current.is_some()
}

impl Tenants {
    fn domain(&self) -> Option<&str> {
        let domain = self.settings.domain.as_ref()?.trim_matches('.');
        Some(domain).filter(|domain| !domain.is_empty())
    }

    /// The short name that a host name stands for.
    fn label_of<'a>(&self, host: &'a str) -> Option<&'a str> {
        let (label, rest) = host.split_once('.')?;
        let is_in_domain = match self.domain() {
            Some(domain) => domain.eq_ignore_ascii_case(rest),
            None => host.parse::<IpAddr>().is_err(),
        };
        is_in_domain.then_some(label)
    }

    /// A tenant may be named after a whole host name, for a domain of its own.
    fn find_by_host_name(&self, host: &str) -> Option<Arc<Tenant>> {
        let host = host.trim_end_matches('.').to_ascii_lowercase();
        let by_label = self.label_of(&host).and_then(|label| self.existing(label));
        let by_whole_name = self.existing(&host).filter(|_| host.contains('.'));
        match (by_label, by_whole_name) {
            // `check_host_name` lets only one of them have a version. An earlier release may have stored both.
            (Some(short), Some(whole)) if has_version(&whole) && (!has_version(&short) || self.domain().is_none()) => {
                Some(whole)
            }
            (Some(short), _) => Some(short),
            (None, whole) => whole.filter(|whole| has_version(whole) || !self.is_reserved_host_name(&host)),
        }
    }

    fn is_reserved_host_name(&self, host: &str) -> bool {
        self.domain().is_some_and(|domain| domain.eq_ignore_ascii_case(host)) || host.parse::<IpAddr>().is_ok()
    }

    /// Refuses the first version of a tenant whose name would take the host's requests, or another tenant's.
    pub(crate) fn check_host_name(&self, name: &str) -> Result<(), Problem> {
        if self.settings.route == Route::Path {
            return Ok(());
        }
        let taken = |message: String| Problem::error("name-taken", message);
        if self.is_reserved_host_name(name) {
            let problem = taken(format!("a tenant called `{name}` would take the host's own requests"));
            return Err(problem.fix("give it another name"));
        }
        let other_tenant = if name.contains('.') {
            self.label_of(name).and_then(|label| self.existing(label))
        } else {
            let mut tenants = self.all().into_iter();
            tenants.find(|other| self.label_of(other.name()) == Some(name) && has_version(other))
        };
        let Some(other_tenant) = other_tenant else {
            return Ok(());
        };
        let host = if name.contains('.') { name } else { other_tenant.name() };
        let problem = taken(format!(
            "the host name {host} is that of the tenant `{}`, so `{name}` cannot have it",
            other_tenant.name()
        ));
        Err(problem.fix(match self.domain() {
            Some(_) => "give it another name, or remove that tenant",
            None => "give it another name, or set `tenants.domain`, so that a short name counts only there",
        }))
    }

    pub(crate) fn existing(&self, name: &str) -> Option<Arc<Tenant>> {
        self.find(name).filter(|tenant| tenant.exists())
    }
}

impl TenantRouter for Tenants {
    fn route(&self, host: &str, path: &str) -> Option<BoxFuture<'static, Result<TenantRequest, Refusal>>> {
        let tenant = match self.settings.route {
            Route::Path => self.existing(path.strip_prefix('/')?.split('/').next()?),
            Route::Host => self.find_by_host_name(host),
        }?;
        let this = self.this.clone();
        Some(Box::pin(async move { tenant.admit(&this).await }))
    }

    fn hide_cookie(&self, name: &str) {
        if self.settings.route == Route::Path {
            _ = self.hidden_cookie.set(name.to_owned());
        }
    }

    fn begin_draining(&self) {
        for run in self.all().iter().filter_map(|tenant| tenant.state.lock().run.clone()) {
            run.mount.begin_draining();
        }
    }
}
