//! Limits wrong passwords for each account and each client.
//!
//! A counter is a leaky bucket, stored as the time that it needs to drain. A check in progress reserves room in each of its
//! counters, so concurrent guesses cannot exceed the limit. A check that finds all the room reserved waits for an outcome.

mod attempt;
mod expiring_keys;
mod hash_attempts;
mod redis;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use attempt::Attempt;
use expiring_keys::{ExpiringKeys, Key};
pub(crate) use hash_attempts::HashAttempts;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::passwords::Requester;
use crate::settings::WrongLoginSettings;
use wasmboot_config::policy::Policy;
use wasmboot_starters::redis::Redis;

/// How long a client stays trusted at an account after a right password. Only its own wrong passwords limit it there.
const TRUST_PERIOD: Duration = Duration::from_secs(30 * 86_400);
const MAX_PERIOD: Duration = Duration::from_secs(365 * 86_400);
const MAX_ENTRIES: usize = 50_000;
const MAX_LOGGED_NAME_BYTES: usize = 64;

/// Whose password is checked.
#[derive(Clone, Copy)]
pub(crate) enum Account<'a> {
    Named(&'a str),
    /// A bean checks it against this hash, or against none if it has found no such user.
    Hashed(Option<&'a str>),
    /// An authenticator checks it against this hash, for a login that is also counted under its name.
    Resolved(&'a str),
}

/// What an attempt remembers of its [`Account`]: the kind, and a name for the log.
enum Subject {
    Named(String),
    Hashed,
    Resolved,
}

pub(crate) struct LoginThrottle {
    per_account: u32,
    per_client: u32,
    period: Duration,
    /// The most keys in each of the tables.
    capacity: usize,
    tables: Arc<Mutex<Tables>>,
    redis: Option<Arc<Redis>>,
}

#[derive(Default)]
struct Tables {
    counters: ExpiringKeys,
    /// The pairs of a client and an account that have had a right password.
    trusted: ExpiringKeys,
    reservations: HashMap<Key, Reservations>,
    last_logged: Option<Instant>,
}

/// The checks in progress that count toward one counter.
#[derive(Default)]
struct Reservations {
    count: u32,
    released: Arc<Notify>,
}

#[derive(Clone, Copy)]
struct Counter {
    key: Key,
    /// What one wrong password adds.
    cost: Duration,
    kind: CounterKind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum CounterKind {
    /// It counts all clients at one account.
    Account,
    /// It counts one client at all accounts.
    Client,
    /// It counts one client at one account. Nobody else can fill it, so it also limits a trusted client.
    Pair,
}

fn key(parts: &[&str]) -> Key {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part.as_bytes());
    }
    let mut bytes = [0; 16];
    hasher.finalize_xof().fill(&mut bytes);
    Key::from_le_bytes(bytes)
}

/// Whoever has one IPv6 address usually has its whole /64.
fn client_id(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).to_string(),
    }
}

impl Account<'_> {
    fn id(self) -> Option<String> {
        match self {
            // An authenticator may well accept a name in any case, and with white space around it.
            Self::Named(name) => Some(format!("name {}", name.trim().to_lowercase())),
            Self::Hashed(hash) => hash.map(|hash| format!("hash {hash}")),
            // It is counted apart from `Hashed`, so that one way to log in shows nothing about the other.
            Self::Resolved(hash) => Some(format!("found {hash}")),
        }
    }

    fn subject(self) -> Subject {
        match self {
            Self::Named(name) => Subject::Named(name[..name.floor_char_boundary(MAX_LOGGED_NAME_BYTES)].to_owned()),
            Self::Hashed(_) => Subject::Hashed,
            Self::Resolved(_) => Subject::Resolved,
        }
    }
}

impl LoginThrottle {
    pub fn new(settings: &WrongLoginSettings, redis: Option<Arc<Redis>>, policy: &Policy) -> Self {
        // In an account of the application's own, the counters outlast its restarts. The process's account is shared by
        // unrelated applications, whose users have nothing to do with each other.
        let tables = if policy.shares_process_resources {
            Arc::default()
        } else {
            policy.account.state.get_or_insert_with(Mutex::default)
        };
        Self {
            per_account: settings.per_account,
            per_client: settings.per_client,
            period: settings.period.0.min(MAX_PERIOD),
            capacity: MAX_ENTRIES.min(policy.caps.failed_login_entries),
            tables,
            redis,
        }
    }

    /// Prepares one check of a password. The caller must wait for [`Attempt::acquire`] before it checks.
    pub fn attempt(self: &Arc<Self>, account: Account<'_>, requester: &Requester) -> Attempt {
        let client = client_id(requester.address);
        // One client alone must never be able to fill an account's counter.
        let per_pair = self.per_account.div_ceil(2);
        let mut counters = Vec::new();
        let mut pair = None;
        if let Some(account) = account.id() {
            let pair = *pair.insert(key(&["pair", &account, &client]));
            counters.extend(self.counter(pair, per_pair, CounterKind::Pair));
            counters.extend(self.counter(key(&["account", &account]), self.per_account, CounterKind::Account));
        }
        counters.extend(self.counter(key(&["client", &client]), self.per_client, CounterKind::Client));
        // Without a name, a user that does not exist has no pair. This counter gives every account the pair's limit.
        if matches!(account, Account::Hashed(_)) {
            counters.extend(self.counter(key(&["hashed", &client]), per_pair, CounterKind::Client));
        }
        Attempt::new(self.clone(), account.subject(), counters, pair)
    }

    /// Returns `None` for a limit of 0, which means that there is none.
    fn counter(&self, key: Key, limit: u32, kind: CounterKind) -> Option<Counter> {
        let cost = self.period.checked_div(limit).filter(|cost| !cost.is_zero())?;
        Some(Counter { key, cost, kind })
    }

    /// Returns true at most once a second, since a flood of guesses must not fill the log.
    fn may_log(&self) -> bool {
        let mut tables = self.tables.lock();
        if tables
            .last_logged
            .is_some_and(|last| last.elapsed() < Duration::from_secs(1))
        {
            return false;
        }
        tables.last_logged = Some(Instant::now());
        true
    }
}
