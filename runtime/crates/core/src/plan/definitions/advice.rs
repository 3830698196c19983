//! The tables of a definition that put advice around its functions. The starters act on them.

use std::num::NonZeroU32;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use wasmboot_config::environment::{Duration, Located, Shorthand, Size};

/// A table that may also be written as `true` or `false`.
pub type Switch<T> = Option<Located<Shorthand<T>>>;

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TransactionSettings {
    /// `false` takes it away.
    pub enabled: bool,
    /// What it does about the caller's transaction.
    pub propagation: Propagation,
    /// The level of a new transaction. SQLite's is always `serializable`.
    pub isolation: Isolation,
    /// A new transaction refuses writes. On SQLite it then runs beside the writer.
    pub read_only: bool,
    /// How long a new transaction may take. 0 leaves it to the beans' limits.
    pub timeout: Duration,
    /// The data source.
    pub datasource: Option<Located<String>>,
    /// The cases of its error that do not roll back. `*` is all.
    pub no_rollback_for: Vec<Located<String>>,
    /// The exceptions to `no-rollback-for`. The innermost case that is named decides.
    pub rollback_for: Vec<Located<String>>,
    /// It comes from a bean or a pointcut.
    #[serde(skip)]
    pub is_shared: bool,
}

impl Default for TransactionSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            propagation: Propagation::Required,
            isolation: Isolation::Default,
            read_only: false,
            timeout: Duration::default(),
            datasource: None,
            no_rollback_for: Vec::new(),
            rollback_for: Vec::new(),
            is_shared: false,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Propagation {
    Required,
    Supports,
    Mandatory,
    RequiresNew,
    NotSupported,
    Never,
    Nested,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Isolation {
    Default,
    ReadUncommitted,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum Phase {
    BeforeCommit,
    AfterCommit,
    AfterRollback,
    AfterCompletion,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CacheSettings {
    /// `false` takes it away.
    pub enabled: bool,
    /// What `evict` calls it. Several functions may share one. The default is the bean's name.
    pub name: Option<String>,
    /// What tells results apart: parameters, fields such as `order.id`, `@principal` and `@locale`. The default is all parameters.
    /// What the call reads of its caller and its request counts as well.
    pub key: Option<Vec<Located<String>>>,
    /// How long a result is kept. 0 is no limit.
    pub ttl: Duration,
    /// The most results that are kept. The least recently used go first.
    pub max_entries: NonZeroU32,
    /// The most that they may take together. The bean's `limits.memory` bounds it too.
    pub max_size: Size,
    /// Keeps its results in this process alone, where other replicas' evictions do not reach them. A hit then asks no server.
    pub each_replica: bool,
}

impl Default for CacheSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            name: None,
            key: None,
            ttl: Duration::default(),
            max_entries: const { NonZeroU32::new(10_000).unwrap() },
            max_size: Size(16 << 20),
            each_replica: false,
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct EvictSettings {
    /// The cache's name.
    pub name: String,
    /// The key of the one result to forget, as in `cache.key`. The default is to forget all.
    pub key: Option<Vec<Located<String>>>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct RetrySettings {
    /// `false` takes it away.
    pub enabled: bool,
    /// The most calls, with the first. It is at most 100.
    pub attempts: NonZeroU32,
    /// The pause before the second call.
    pub delay: Duration,
    /// What each further pause is multiplied by.
    pub multiplier: f64,
    /// The longest pause.
    pub max_delay: Duration,
    /// The most that is added to each pause at random.
    pub jitter: Duration,
    /// The cases of its error that are tried again, and `failure` for a trap or a time-out. The default is all.
    pub on: Vec<Located<String>>,
    /// It comes from a pointcut.
    #[serde(skip)]
    pub is_shared: bool,
}

impl Default for RetrySettings {
    fn default() -> Self {
        Self {
            enabled: true,
            attempts: const { NonZeroU32::new(3).unwrap() },
            delay: Duration(std::time::Duration::from_millis(100)),
            multiplier: 2.0,
            max_delay: Duration::seconds(10),
            jitter: Duration::default(),
            on: Vec::new(),
            is_shared: false,
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct TimedSettings {
    /// `false` takes it away.
    pub enabled: bool,
    /// Only a call that takes longer is logged, and as a warning.
    pub over: Duration,
}

impl Default for TimedSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            over: Duration::default(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ScheduleSettings {
    /// Six fields as in Spring, five as in crontab, or a macro such as `@daily`. `-` turns the schedule off.
    pub cron: Option<Located<String>>,
    /// The time zone of `cron`, such as `Europe/Berlin`. The default is the machine's.
    pub zone: Option<Located<String>>,
    /// The time from one start to the next.
    pub fixed_rate: Option<Duration>,
    /// The time from one call's end to the next one's start.
    pub fixed_delay: Option<Duration>,
    /// The time before the first call. Alone, it makes that the only one.
    pub initial_delay: Option<Duration>,
    /// Has every replica make the calls, also with PostgreSQL or Redis.
    pub each_replica: bool,
}

impl std::fmt::Display for ScheduleSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match (&self.cron, self.fixed_rate, self.fixed_delay) {
            (Some(cron), ..) => write!(f, "at \"{}\"", cron.value),
            (_, Some(rate), _) => write!(f, "every {rate}"),
            (.., Some(delay)) => write!(f, "with pauses of {delay}"),
            _ => f.write_str("once"),
        }
    }
}

/// The kinds of advice, in the order that those of one aspect are nested.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Around,
    Before,
    After,
    AfterReturning,
    AfterThrowing,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::Around,
        Self::Before,
        Self::After,
        Self::AfterReturning,
        Self::AfterThrowing,
    ];

    pub fn key(self) -> &'static str {
        ["around", "before", "after", "after-returning", "after-throwing"][self as usize]
    }
}

/// Built-in advice for all that a pointcut matches.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct AdviceRule {
    /// The functions that it applies to.
    pub pointcut: Located<String>,
    /// As for a function, with the same keys. What the function or its bean says wins.
    #[schemars(with = "Option<Shorthand<wasmboot_config::environment::Unbound>>")]
    pub transactional: Switch<TransactionSettings>,
    /// As for a function.
    #[schemars(with = "Option<Shorthand<wasmboot_config::environment::Unbound>>")]
    pub retry: Switch<RetrySettings>,
    /// As for a function.
    #[schemars(with = "Option<Shorthand<wasmboot_config::environment::Unbound>>")]
    pub timed: Switch<TimedSettings>,
    /// As for a function.
    pub logged: Option<bool>,
    /// The caller needs one of these too.
    pub roles: Vec<String>,
    /// The keys that starters claim.
    #[serde(skip)]
    pub of_starters: super::Tables,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct Introduction {
    /// Each bean with a function that this matches gets the interface.
    pub pointcut: Located<String>,
    /// The interface, which may be named without its version.
    pub interface: Located<String>,
    /// The bean that answers its calls. A prototype has one instance for each match.
    pub bean: Located<String>,
}
