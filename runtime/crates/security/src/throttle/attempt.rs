//! One check of a password, from its admission to its outcome.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::{Counter, CounterKind, Key, LoginThrottle, Subject, TRUST_PERIOD, Tables, redis};
use crate::passwords::{PasswordRefusal, Requester};

/// Basic brings a right password with every request, so a client's trust is renewed only this often.
const TRUST_RENEWAL_INTERVAL: Duration = Duration::from_secs(86_400);

/// An attempt that is dropped without an outcome counts for nothing.
pub(crate) struct Attempt {
    throttle: Arc<LoginThrottle>,
    subject: Subject,
    counters: Vec<Counter>,
    /// The key of the client and the account together.
    pair: Option<Key>,
    /// The counters in which it has reserved room.
    reserved: Vec<Key>,
    is_locked: bool,
}

enum Admission {
    Admitted,
    Refused {
        retry_after: Duration,
    },
    /// Checks in progress have reserved all the room that is left. The signal comes when one of them ends.
    Wait(Arc<Notify>),
}

impl Attempt {
    pub(super) fn new(
        throttle: Arc<LoginThrottle>,
        subject: Subject,
        counters: Vec<Counter>,
        pair: Option<Key>,
    ) -> Self {
        Self {
            throttle,
            subject,
            counters,
            pair,
            reserved: Vec::new(),
            is_locked: false,
        }
    }

    /// Use this for a password that has just been counted for the client, at another account.
    pub fn skip_client_counters(&mut self) {
        self.counters.retain(|counter| counter.kind != CounterKind::Client);
    }

    /// Treats the client as trusted at the account.
    pub(super) fn assume_trusted(&mut self) {
        self.counters.retain(|counter| counter.kind == CounterKind::Pair);
    }

    /// Whether even the right password must be answered as a wrong one.
    pub fn is_locked(&self) -> bool {
        self.is_locked
    }

    /// Whether the client has sent the account's right password before.
    pub(super) fn is_trusted(&self) -> bool {
        self.is_trusted_at(&self.throttle.tables.lock(), Instant::now())
    }

    fn is_trusted_at(&self, tables: &Tables, now: Instant) -> bool {
        self.throttle.per_account > 0
            && self
                .pair
                .is_some_and(|pair| !tables.trusted.remaining(pair, now).is_zero())
    }

    /// Without a name, only an account that exists has counters, so a refusal by those would show that it does.
    fn must_hide_account(&self) -> bool {
        matches!(self.subject, Subject::Hashed)
    }

    /// Waits until the password may be checked.
    pub async fn acquire(&mut self, requester: &Requester) -> Result<(), PasswordRefusal> {
        // A flood that this process already refuses costs Redis nothing.
        if self.throttle.redis.is_some() && (self.must_hide_account() || !self.is_refused_locally()) {
            self.load_shared_counts().await;
        }
        let mut woken_by: Option<Arc<Notify>> = None;
        loop {
            let admission = self.try_admit();
            // Unless this one waits in the same line again, the next in that line may have room, or may have to be refused.
            if let Some(line) = woken_by.take()
                && !matches!(&admission, Admission::Wait(next_line) if Arc::ptr_eq(next_line, &line))
            {
                line.notify_one();
            }
            match admission {
                Admission::Admitted => {
                    if self.is_locked && self.throttle.may_log() {
                        log_lockout(requester.address);
                    }
                    return Ok(());
                }
                Admission::Refused { retry_after } => {
                    if self.throttle.may_log() {
                        self.log_refusal(requester.address);
                    }
                    return Err(PasswordRefusal::TooManyWrong { retry_after });
                }
                Admission::Wait(line) => {
                    requester.unless_disconnected(line.notified()).await?;
                    woken_by = Some(line);
                }
            }
        }
    }

    /// Only the pair's counter settles this, since another replica may know the client to be trusted.
    fn is_refused_locally(&self) -> bool {
        let tables = self.throttle.tables.lock();
        let now = Instant::now();
        self.counters.iter().any(|counter| {
            counter.kind == CounterKind::Pair && tables.level_after_failure(counter, now) > self.throttle.period
        })
    }

    fn try_admit(&mut self) -> Admission {
        let period = self.throttle.period;
        let mut tables = self.throttle.tables.lock();
        let now = Instant::now();
        let is_trusted = self.is_trusted_at(&tables, now);

        let is_full_for_account = |counter: &Counter| {
            counter.kind != CounterKind::Client && tables.level_after_failure(counter, now) > period
        };
        if self.must_hide_account() && !is_trusted && self.counters.iter().any(is_full_for_account) {
            // From here on it is counted and refused exactly as a login to an account that does not exist.
            self.counters.retain(|counter| counter.kind == CounterKind::Client);
            self.pair = None;
            self.is_locked = true;
        }

        let mut limiting = self.counters.clone();
        if is_trusted {
            limiting.retain(|counter| counter.kind == CounterKind::Pair);
        }
        let levels = limiting.iter().map(|counter| tables.level_after_failure(counter, now));
        if let Some(highest) = levels.max().filter(|level| *level > period) {
            return Admission::Refused {
                retry_after: highest - period,
            };
        }
        for counter in &limiting {
            if let Some(reservations) = tables.reservations.get(&counter.key)
                && tables.level_after_failure(counter, now) + counter.cost * reservations.count > period
            {
                return Admission::Wait(reservations.released.clone());
            }
        }
        for counter in limiting {
            tables.reservations.entry(counter.key).or_default().count += 1;
            self.reserved.push(counter.key);
        }
        Admission::Admitted
    }

    /// Raises the local counters to what the replicas have counted together. While Redis is unavailable, each replica goes
    /// by its own counts.
    async fn load_shared_counts(&self) {
        let throttle = &self.throttle;
        let Some(redis) = throttle.redis.as_ref().filter(|_| !self.counters.is_empty()) else {
            return;
        };
        let Some(shared) = redis::read(redis, &self.counters, self.pair).await else {
            return;
        };
        let mut tables = throttle.tables.lock();
        let now = Instant::now();
        for (counter, level) in self.counters.iter().zip(shared.levels) {
            let level = level.min(throttle.period);
            if level > tables.counters.remaining(counter.key, now) {
                tables.counters.set(counter.key, level, now, throttle.capacity);
            }
        }
        if let Some(pair) = self.pair
            && !shared.trust.is_zero()
        {
            tables
                .trusted
                .set(pair, shared.trust.min(TRUST_PERIOD), now, throttle.capacity);
        }
    }

    /// The password was right. The counters stay as they are, or else the user's own logins would let a guesser at the same
    /// address go on for ever.
    pub async fn succeed(self) {
        let Some(pair) = self.pair else { return };
        {
            let mut tables = self.throttle.tables.lock();
            let now = Instant::now();
            if tables.trusted.remaining(pair, now) > TRUST_PERIOD - TRUST_RENEWAL_INTERVAL {
                return;
            }
            tables.trusted.set(pair, TRUST_PERIOD, now, self.throttle.capacity);
        }
        if let Some(redis) = &self.throttle.redis {
            redis::record_success(redis, pair).await;
        }
    }

    /// The password was wrong.
    pub async fn fail(self) {
        let throttle = &self.throttle;
        {
            let mut tables = throttle.tables.lock();
            let now = Instant::now();
            for counter in &self.counters {
                let level = tables.level_after_failure(counter, now).min(throttle.period);
                tables.counters.set(counter.key, level, now, throttle.capacity);
            }
        }
        if let Some(redis) = &throttle.redis {
            redis::record_failure(redis, &self.counters, throttle.period).await;
        }
    }

    fn log_refusal(&self, address: IpAddr) {
        let name = match &self.subject {
            Subject::Named(name) => format!(" as {name:?}"),
            Subject::Hashed => String::new(),
            Subject::Resolved => return log_lockout(address),
        };
        tracing::warn!(
            "A login{name} from {address} is refused with 429 after too many wrong passwords. \
             If that address is a proxy's, add it to `server.trusted-proxies`"
        );
    }
}

fn log_lockout(address: IpAddr) {
    tracing::warn!(
        "A login from {address} is answered as a wrong one, since its account has had too many wrong passwords"
    );
}

impl Tables {
    fn level_after_failure(&self, counter: &Counter, now: Instant) -> Duration {
        self.counters.remaining(counter.key, now) + counter.cost
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let mut tables = self.throttle.tables.lock();
        for key in &self.reserved {
            let Some(reservations) = tables.reservations.get_mut(key) else {
                continue;
            };
            reservations.count -= 1;
            reservations.released.notify_one();
            if reservations.count == 0 {
                tables.reservations.remove(key);
            }
        }
    }
}
