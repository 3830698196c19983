//! Limits wrong passwords for each account and each client.
//!
//! A counter is a leaky bucket, kept as the time that it needs to drain. A check that is under way holds a place in each of its
//! counters, so guesses that run side by side cannot pass the limit. Those that find all places held wait for an outcome.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::deadlines::{Deadlines, Key};
use super::requester::{Refusal, Requester};
use super::settings::WrongLoginSettings;
use wasmboot_config::tenancy;
use wasmboot_core::context::lock;
use wasmboot_starters::redis::{Redis, script};

/// How long a client that has logged in to an account is held only to its own wrong passwords there.
const FAMILIAR_FOR: Duration = Duration::from_secs(30 * 86_400);
const MAX_PERIOD: Duration = Duration::from_secs(365 * 86_400);
const MAX_ENTRIES: usize = 50_000;
const MAX_TENANT_ENTRIES: usize = 4_000;
const MAX_LOGGED_NAME: usize = 64;

/// In Redis, a key's time to live is its counter.
const READ: &str = "
local left = {}
for at, key in ipairs(KEYS) do left[at] = math.max(redis.call('pttl', key), 0) end
return left";

/// Takes the most that a key may live, and then what to add to each.
const ADD: &str = "
for at, key in ipairs(KEYS) do
  local left = math.max(redis.call('pttl', key), 0) + ARGV[at + 1]
  redis.call('set', key, '', 'px', string.format('%d', math.min(left, tonumber(ARGV[1]))))
end";

/// Whose password is checked.
#[derive(Clone, Copy)]
pub enum Account<'a> {
    Named(&'a str),
    /// A bean checks it against this hash, or against none if it has found no such user.
    Hashed(Option<&'a str>),
    /// An authenticator checks it against this hash, for a login that is counted under its name as well.
    Found {
        hash: &'a str,
        is_familiar: bool,
    },
}

#[derive(Clone)]
pub struct WrongLogins {
    per_account: u32,
    per_client: u32,
    period: Duration,
    capacity: usize,
    tables: Arc<Mutex<Tables>>,
    redis: Option<Arc<Redis>>,
}

#[derive(Default)]
struct Tables {
    counters: Deadlines,
    /// The pairs of a client and an account that have had a right password.
    familiar: Deadlines,
    under_way: HashMap<Key, UnderWay>,
    last_logged: Option<Instant>,
}

#[derive(Default)]
struct UnderWay {
    checks: u32,
    one_ended: Arc<Notify>,
}

#[derive(Clone, Copy)]
struct Counter {
    key: Key,
    /// What one wrong password adds.
    cost: Duration,
    /// Whether it is for all the accounts that the client tries.
    is_of_client: bool,
    /// Whether it holds for a familiar client too. Others cannot fill such a one.
    binds_familiar: bool,
}

enum Admission {
    Admitted,
    Refused(Duration),
    /// Checks that are under way hold all that is left.
    Waiting(Arc<Notify>),
}

/// One check of a password. It counts for nothing if it is dropped without an outcome.
pub struct Attempt {
    limits: WrongLogins,
    counters: Vec<Counter>,
    /// That of the client and the account together.
    pair: Option<Key>,
    held: Vec<Key>,
    /// Whether a refusal by the account's counters would show that the account exists.
    hides_account: bool,
    is_locked: bool,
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

/// Whoever has one address of IPv6 has its whole /64.
fn client_of(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).to_string(),
    }
}

fn milliseconds(time: Duration) -> u64 {
    time.as_millis().max(1) as u64
}

impl Account<'_> {
    /// An authenticator may well take a name in any case, and with blanks around it.
    fn identifier(self) -> Option<String> {
        match self {
            Self::Named(name) => Some(format!("name {}", name.trim().to_lowercase())),
            Self::Hashed(hash) => hash.map(|hash| format!("hash {hash}")),
            // Apart from `Hashed`, whose refusal would otherwise show that a name has an account.
            Self::Found { hash, .. } => Some(format!("found {hash}")),
        }
    }
}

impl WrongLogins {
    pub(super) fn new(settings: &WrongLoginSettings, redis: Option<Arc<Redis>>) -> Self {
        // A tenant's counters outlast its runs.
        let (tables, capacity) = match tenancy::current() {
            Some(tenancy) => (tenancy.account.parts.get_or(Mutex::default), MAX_TENANT_ENTRIES),
            None => (Arc::default(), MAX_ENTRIES),
        };
        Self {
            per_account: settings.per_account,
            per_client: settings.per_client,
            period: settings.period.0.min(MAX_PERIOD),
            capacity,
            tables,
            redis,
        }
    }

    /// Waits until the password may be checked. One that `is_repeated` has just been counted for the client, on another account.
    pub async fn begin(
        &self,
        account: Account<'_>,
        is_repeated: bool,
        requester: &Requester,
    ) -> Result<Attempt, Refusal> {
        let mut attempt = self.attempt(account, requester.address);
        if is_repeated {
            attempt.counters.retain(|counter| !counter.is_of_client);
        }
        // The client has logged in under that name, though the hash may have changed since.
        if let Account::Found { is_familiar: true, .. } = account {
            attempt.counters.retain(|counter| counter.binds_familiar);
        }
        // A flood that this process already knows of costs Redis nothing.
        if self.redis.is_some() && (attempt.hides_account || !attempt.is_refused_here()) {
            attempt.read_shared().await;
        }
        let mut woken_by: Option<Arc<Notify>> = None;
        loop {
            let admission = attempt.admit();
            // The next in line may have room too, or may have to be refused.
            if let Some(line) = woken_by.take()
                && !matches!(&admission, Admission::Waiting(other) if Arc::ptr_eq(other, &line))
            {
                line.notify_one();
            }
            match admission {
                Admission::Admitted => {
                    if attempt.is_locked {
                        self.log_locked(requester.address);
                    }
                    return Ok(attempt);
                }
                Admission::Refused(wait) => {
                    self.log(account, requester.address);
                    return Err(Refusal::TooManyWrong(wait));
                }
                Admission::Waiting(line) => {
                    requester.unless_gone(line.notified()).await?;
                    woken_by = Some(line);
                }
            }
        }
    }

    fn attempt(&self, account: Account<'_>, address: IpAddr) -> Attempt {
        let client = client_of(address);
        let identifier = account.identifier();
        let pair = identifier.as_ref().map(|account| key(&["pair", account, &client]));
        // One client alone must never fill an account's counter.
        let share = self.per_account.div_ceil(2);
        let mut counters = Vec::new();
        let mut add = |key, limit: u32, is_of_client, binds_familiar| {
            if let Some(cost) = self.period.checked_div(limit).filter(|cost| !cost.is_zero()) {
                counters.push(Counter {
                    key,
                    cost,
                    is_of_client,
                    binds_familiar,
                });
            }
        };
        if let (Some(pair), Some(account)) = (pair, &identifier) {
            add(pair, share, false, true);
            add(key(&["account", account]), self.per_account, false, false);
        }
        add(key(&["client", &client]), self.per_client, true, false);
        // A user that does not exist has no counter here, and the limit must not show the difference.
        if matches!(account, Account::Hashed(_)) {
            add(key(&["hashed", &client]), share, true, false);
        }
        Attempt {
            limits: self.clone(),
            counters,
            pair,
            held: Vec::new(),
            hides_account: matches!(account, Account::Hashed(_)),
            is_locked: false,
        }
    }

    /// At most once a second, since a flood must not fill the log.
    fn may_log(&self) -> bool {
        let last_logged = &mut lock(&self.tables).last_logged;
        if last_logged.is_some_and(|last| last.elapsed() < Duration::from_secs(1)) {
            return false;
        }
        *last_logged = Some(Instant::now());
        true
    }

    fn log_locked(&self, address: IpAddr) {
        if self.may_log() {
            tracing::warn!(
                "A login from {address} is answered as a wrong one, since its account has had too many wrong passwords"
            );
        }
    }

    fn log(&self, account: Account<'_>, address: IpAddr) {
        if !self.may_log() {
            return;
        }
        let account = match account {
            Account::Named(name) => format!(" as {:?}", &name[..name.floor_char_boundary(MAX_LOGGED_NAME)]),
            Account::Hashed(_) => String::new(),
            Account::Found { .. } => {
                return tracing::warn!(
                    "A login from {address} is answered as a wrong one, since its account has had too many wrong passwords under other names"
                );
            }
        };
        tracing::warn!(
            "A login{account} from {address} is refused with 429 after too many wrong passwords. \
             If that address is a proxy's, add it to `server.trusted-proxies`"
        );
    }
}

impl Attempt {
    /// Whether even the right password must be answered as a wrong one.
    pub(super) fn is_locked(&self) -> bool {
        self.is_locked
    }

    /// Whether the client has had the account's right password.
    pub(super) fn is_familiar(&self) -> bool {
        self.is_familiar_in(&lock(&self.limits.tables), Instant::now())
    }

    fn is_familiar_in(&self, tables: &Tables, now: Instant) -> bool {
        self.limits.per_account > 0
            && self
                .pair
                .is_some_and(|pair| !tables.familiar.remaining(pair, now).is_zero())
    }

    /// The counters that can refuse it.
    fn binding(&self, tables: &Tables, now: Instant) -> Vec<Counter> {
        let is_familiar = self.is_familiar_in(tables, now);
        let counters = self.counters.iter().copied();
        counters
            .filter(|counter| counter.binds_familiar || !is_familiar)
            .collect()
    }

    fn is_refused_here(&self) -> bool {
        let tables = lock(&self.limits.tables);
        let now = Instant::now();
        let is_full =
            |counter: &Counter| tables.counters.remaining(counter.key, now) + counter.cost > self.limits.period;
        // Another replica may know the client to be familiar.
        self.counters
            .iter()
            .filter(|counter| counter.binds_familiar)
            .any(is_full)
    }

    fn admit(&mut self) -> Admission {
        let period = self.limits.period;
        let mut tables = lock(&self.limits.tables);
        let now = Instant::now();
        let with_this = |counter: &Counter| tables.counters.remaining(counter.key, now) + counter.cost;
        // From here on it is counted and refused exactly as a login to no account is.
        if self.hides_account
            && !self.is_familiar_in(&tables, now)
            && self
                .counters
                .iter()
                .any(|counter| !counter.is_of_client && with_this(counter) > period)
        {
            self.counters.retain(|counter| counter.is_of_client);
            self.pair = None;
            self.is_locked = true;
        }
        let binding = self.binding(&tables, now);
        if let Some(fullest) = binding.iter().map(with_this).max().filter(|level| *level > period) {
            return Admission::Refused(fullest - period);
        }
        for counter in &binding {
            if let Some(others) = tables.under_way.get(&counter.key)
                && with_this(counter) + counter.cost * others.checks > period
            {
                return Admission::Waiting(others.one_ended.clone());
            }
        }
        for counter in binding {
            tables.under_way.entry(counter.key).or_default().checks += 1;
            self.held.push(counter.key);
        }
        Admission::Admitted
    }

    /// While Redis is away, each replica goes by what it has counted itself.
    async fn read_shared(&self) {
        let Some(redis) = self.limits.redis.as_ref().filter(|_| !self.counters.is_empty()) else {
            return;
        };
        let mut keys = self.shared_keys(redis);
        keys.extend(self.pair.map(|pair| familiar_key(redis, pair)));
        let keys = Vec::from_iter(keys.iter().map(String::as_str));
        let Ok(shared) = redis.run::<Vec<u64>>(&script(READ, &keys)).await else {
            return;
        };
        let mut shared = shared.into_iter().map(Duration::from_millis);
        let mut tables = lock(&self.limits.tables);
        let now = Instant::now();
        for (counter, level) in self.counters.iter().zip(&mut shared) {
            let level = level.min(self.limits.period);
            if level > tables.counters.remaining(counter.key, now) {
                tables.counters.set(counter.key, level, now, self.limits.capacity);
            }
        }
        if let Some((pair, left)) = self.pair.zip(shared.next()).filter(|(_, left)| !left.is_zero()) {
            tables
                .familiar
                .set(pair, left.min(FAMILIAR_FOR), now, self.limits.capacity);
        }
    }

    fn shared_keys(&self, redis: &Redis) -> Vec<String> {
        let name = |counter: &Counter| redis.key(format_args!("login:wrong:{:032x}", counter.key));
        self.counters.iter().map(name).collect()
    }

    /// The counters stay as they are, or the user's own logins would let a guesser at the same address go on for ever.
    pub async fn was_right(self) {
        let Some(pair) = self.pair else { return };
        {
            let familiar = &mut lock(&self.limits.tables).familiar;
            let now = Instant::now();
            // Basic comes here with every request.
            if familiar.remaining(pair, now) > FAMILIAR_FOR - Duration::from_secs(86_400) {
                return;
            }
            familiar.set(pair, FAMILIAR_FOR, now, self.limits.capacity);
        }
        if let Some(redis) = &self.limits.redis {
            let mut command = script(ADD, &[&familiar_key(redis, pair)]);
            command.arg(milliseconds(FAMILIAR_FOR)).arg(milliseconds(FAMILIAR_FOR));
            _ = redis.run::<()>(&command).await;
        }
    }

    pub async fn was_wrong(self) {
        let limits = &self.limits;
        {
            let counters = &mut lock(&limits.tables).counters;
            let now = Instant::now();
            for counter in &self.counters {
                let level = counters.remaining(counter.key, now) + counter.cost;
                counters.set(counter.key, level.min(limits.period), now, limits.capacity);
            }
        }
        if let Some(redis) = &limits.redis {
            let keys = self.shared_keys(redis);
            let mut command = script(ADD, &Vec::from_iter(keys.iter().map(String::as_str)));
            command.arg(milliseconds(limits.period));
            for counter in &self.counters {
                command.arg(milliseconds(counter.cost));
            }
            _ = redis.run::<()>(&command).await;
        }
    }
}

fn familiar_key(redis: &Redis, pair: Key) -> String {
    redis.key(format_args!("login:right:{pair:032x}"))
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let under_way = &mut lock(&self.limits.tables).under_way;
        for key in &self.held {
            let Some(entry) = under_way.get_mut(key) else { continue };
            entry.checks -= 1;
            entry.one_ended.notify_one();
            if entry.checks == 0 {
                under_way.remove(key);
            }
        }
    }
}
