//! What an application may use: limits, quotas, the files that it may name, and how its tasks are scheduled.
//!
//! Every application is made with a [`Policy`], and hands it to whatever works for it. A tenant is started by the same
//! sequence as any other application, and differs only by its policy. Code reads a field or calls a method of the policy
//! that it holds, so work keeps its quotas and its confinement on whichever task or thread it runs.

mod account;
mod confinement;
mod limits;
mod quota;
mod scheduler;
mod spawning;
mod startup;
#[cfg(test)]
mod tests;
mod token_bucket;
mod type_map;

use std::fmt;
use std::sync::{Arc, LazyLock};

pub use account::Account;
pub use confinement::{Confinement, Tree};
pub use limits::{Caps, Limits};
pub use quota::{Charge, Quota, QuotaExceeded};
pub use spawning::{ambient, block_in_place};
pub use startup::QuickStart;
pub use token_bucket::TokenBucket;
pub use type_map::TypeMap;

use crate::Opaque;
use crate::diagnostics::Secrets;

/// The terms under which one application runs, from its start to its close.
///
/// A tenant has two during a deployment, each with its own quotas, so that a version at its quota can still be replaced.
pub struct Policy {
    /// What outlasts the application's starts: its storage, and its share of the processors.
    pub account: Opaque<Arc<Account>>,
    /// The limits that a host configures.
    pub limits: Limits,
    /// The limits that are not configurable.
    pub caps: Caps,
    /// The bytes in the application's instances, and in the buffers that the runtime holds for it.
    pub memory: Arc<Quota>,
    pub instances: Arc<Quota>,
    pub handles: Arc<Quota>,
    /// The values to mask in its log. A tenant has its own. Otherwise it could have any word masked in the lines of
    /// others, and could test guesses at their secrets.
    pub secrets: Secrets,
    /// Where its templates and expressions are parsed and evaluated.
    pub template_engine: Isolation,
    /// Where its components are inspected and compiled.
    pub compiler: Isolation,
    /// Whether its messages, and the keys derived for it, may contain the host's paths, URLs and passwords.
    pub sees_host_details: bool,
    /// Whether it may use what the applications of a process have in common: instances of the `application` scope, the
    /// pooling allocator, idle outbound connections and the standard streams.
    pub shares_process_resources: bool,
    /// Whether its parent is protected from it. Its events then stay with it, and its calls of the parent's beans are
    /// metered and run in tasks of their own.
    pub is_isolated_from_parent: bool,
    /// Whether its manifest may grant only what the host allows in `tenants.allow`.
    pub has_grant_limits: bool,
    /// What higher layers keep for as long as this policy lasts.
    pub state: TypeMap,
    confinement: Opaque<Option<Confinement>>,
    startup: Opaque<startup::Startup>,
}

/// Where work runs whose time and memory the runtime cannot bound by itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Isolation {
    InProcess,
    /// In a child process, which has a memory limit and can be killed at any point.
    WorkerProcess,
}

static PROCESS: LazyLock<Arc<Policy>> =
    LazyLock::new(|| Arc::new(Policy::without_limits(Account::unlimited(), Secrets::default())));

impl Policy {
    /// A policy that refuses nothing and counts nothing. It has the account and the secrets of the process.
    pub fn unlimited() -> Arc<Self> {
        Arc::default()
    }

    /// The unlimited policy for work that belongs to no application, such as a build or a command.
    pub fn process() -> &'static Arc<Self> {
        &PROCESS
    }

    /// The policy for an application that the host does not trust.
    pub fn restricted(account: Arc<Account>, confinement: Confinement) -> Arc<Self> {
        let limits = *account.limits;
        Arc::new(Self {
            account: Opaque::new(account),
            limits,
            caps: Caps::RESTRICTED,
            memory: Quota::new("memory", limits.memory),
            instances: Quota::new("instances", limits.instances),
            handles: Quota::new("handles", limits.handles),
            secrets: Secrets::default(),
            template_engine: Isolation::WorkerProcess,
            compiler: Isolation::WorkerProcess,
            sees_host_details: false,
            shares_process_resources: false,
            is_isolated_from_parent: true,
            has_grant_limits: true,
            state: TypeMap::default(),
            confinement: Opaque::new(Some(confinement)),
            startup: Opaque::default(),
        })
    }

    fn without_limits(account: Arc<Account>, secrets: Secrets) -> Self {
        Self {
            account: Opaque::new(account),
            limits: Limits::UNLIMITED,
            caps: Caps::UNLIMITED,
            memory: Quota::unlimited(),
            instances: Quota::unlimited(),
            handles: Quota::unlimited(),
            secrets,
            template_engine: Isolation::InProcess,
            compiler: Isolation::InProcess,
            sees_host_details: true,
            shares_process_resources: true,
            is_isolated_from_parent: false,
            has_grant_limits: false,
            state: TypeMap::default(),
            confinement: Opaque::default(),
            startup: Opaque::default(),
        }
    }

    /// The name of its account, which is empty for that of the process.
    pub fn name(&self) -> &str {
        &self.account.name
    }

    /// Counts a buffer of the runtime's against the application's memory, until the charge is dropped.
    #[inline]
    pub fn charge_memory(&self, bytes: usize) -> Result<Charge, QuotaExceeded> {
        self.memory.charge(bytes as u64)
    }

    /// The files that the application may name, or `None` if it may name any.
    pub fn confinement(&self) -> Option<&Confinement> {
        self.confinement.as_ref()
    }

    /// The account whose folder holds all that the application stores, and whose quota pays for it. It is `None` if
    /// files go where the application's settings say, uncounted.
    pub fn metered_storage(&self) -> Option<&Arc<Account>> {
        self.account.storage.is_limited().then_some(&self.account)
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::without_limits(PROCESS.account.clone(), PROCESS.secrets.clone())
    }
}

impl fmt::Debug for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Policy")
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
