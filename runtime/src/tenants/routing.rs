//! From a request to its tenant, and the names that tenants can have.

use std::sync::Arc;

use super::Tenants;
use super::tenant::Tenant;
use crate::application::hosting::Route;
use crate::context::lock;
use crate::diagnostics::{Problem, escape_controls};
use crate::sandbox::BoxFuture;
use crate::starters::web::{Entry, Refusal, Router};

const LONGEST_NAME: usize = 100;

/// A name is a folder, a segment of a path, a host name, and a part of a database's URL.
pub(crate) fn check_name(name: &str) -> Result<(), Problem> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label = |label: &str| label.starts_with(is_plain) && label.chars().all(|c| is_plain(c) || "-_".contains(c));
    if name.len() <= LONGEST_NAME && name.split('.').all(is_label) && !name.ends_with(".wapp") {
        return Ok(());
    }
    let problem = Problem::error(
        "invalid-name",
        format!("`{}` cannot be the name of a tenant", escape_controls(name)),
    );
    Err(problem.fix(format!(
        "use up to {LONGEST_NAME} small letters, digits, `-`, `_` and dots, and start with a letter or a digit"
    )))
}

impl Tenants {
    /// A tenant may be named after a whole host name, for a domain of its own.
    fn at_host(&self, host: &str) -> Option<Arc<Tenant>> {
        let host = host.trim_end_matches('.').to_ascii_lowercase();
        let (label, rest) = host.split_once('.')?;
        let is_in_domain = self
            .settings
            .domain
            .as_ref()
            .is_none_or(|domain| domain.trim_matches('.').eq_ignore_ascii_case(rest));
        self.existing(&host)
            .or_else(|| self.existing(label).filter(|_| is_in_domain))
    }

    pub(super) fn existing(&self, name: &str) -> Option<Arc<Tenant>> {
        self.find(name).filter(|tenant| tenant.exists())
    }
}

impl Router for Tenants {
    fn route(&self, host: &str, path: &str) -> Option<BoxFuture<'static, Result<Entry, Refusal>>> {
        let tenant = match self.settings.route {
            Route::Path => self.existing(path.strip_prefix('/')?.split('/').next()?),
            Route::Host => self.at_host(host),
        }?;
        let me = self.me.clone();
        Some(Box::pin(async move { tenant.enter(&me).await }))
    }

    fn hide_cookie(&self, name: &str) {
        if self.settings.route == Route::Path {
            _ = self.hidden_cookie.set(name.to_owned());
        }
    }

    fn begin_draining(&self) {
        for run in self.every().iter().filter_map(|tenant| lock(&tenant.state).run.clone()) {
            run.lodging.mount.begin_draining();
        }
    }
}
