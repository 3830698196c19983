//! Sessions, in memory or `shared`, and the scope of the beans that live as long as one.

mod requests;
mod shared;
mod table;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

pub(super) use shared::Stored;
use table::{Standing, Table};
use tokio::sync::Notify;

use super::access::Proof;
use super::exchange::Turn;
use super::settings::limit;
use super::site::Site;
use wasmboot_config::tenancy::{Charge, Quota};
use wasmboot_core::context::{Call, Principal, Scope, lock};

pub(super) const SCOPE: &str = "session";

/// About what an empty session takes.
const OWN_SIZE: u64 = 512;

pub(super) struct SessionScope;

impl Scope for SessionScope {
    fn key(&self, call: &Call) -> Option<String> {
        Some(
            call.caller
                .attached::<Turn>()?
                .exchange
                .make_session()
                .ok()?
                .life
                .key
                .to_string(),
        )
    }
}

#[derive(Default)]
pub(super) struct Sessions {
    by_id: Mutex<Table<Arc<str>, Arc<Session>>>,
    /// Of the shared sessions that have beans here, each with its last use.
    lives: Mutex<Table<u64, (Arc<Life>, Instant)>>,
    ended: Arc<Ended>,
    has_been_full: AtomicBool,
    /// What a tenant's may hold together.
    quota: Option<Arc<Quota>>,
    /// That of the site that swept them last.
    timeout: Mutex<Option<Duration>>,
}

/// The keys of the sessions whose beans are still to be destroyed.
#[derive(Default)]
struct Ended {
    keys: Mutex<Vec<u64>>,
    bell: Notify,
}

pub(super) struct Session {
    life: Arc<Life>,
    max_size: u64,
    contents: Mutex<Contents>,
}

/// What a session's beans last as long as.
struct Life {
    /// Stays the same when the id is renewed.
    key: u64,
    /// `None` if there are no such beans.
    ended: Option<Arc<Ended>>,
}

struct Contents {
    id: String,
    values: BTreeMap<String, String>,
    flash: BTreeMap<String, String>,
    last_used: Instant,
    /// Whether a bean has renewed its id, as it does at a login of the application's own.
    has_own_login: bool,
    /// Who has logged in with the form.
    principal: Option<Arc<Principal>>,
    /// What that login rests on. Release 0.1 stored none.
    proof: Option<Proof>,
    charge: Charge,
}

/// What a look at a session finds.
pub(super) enum Peek {
    Ended,
    /// With its login by the form, if it has one.
    Alive(Option<SessionLogin>),
}

/// A session's login by the form.
pub(super) struct SessionLogin {
    pub principal: Arc<Principal>,
    pub proof: Option<Proof>,
    pub session_id: String,
}

pub(super) fn random_bytes() -> Result<[u8; 32], String> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map(|()| bytes)
        .map_err(|error| format!("the system gives no random numbers: {error}"))
}

/// Its beans go only now, when no request can be using them, or make them anew.
impl Drop for Life {
    fn drop(&mut self) {
        if let Some(ended) = &self.ended {
            lock(&ended.keys).push(self.key);
            ended.bell.notify_one();
        }
    }
}

impl Contents {
    fn new(id: &str) -> Self {
        Self {
            id: id.to_owned(),
            values: BTreeMap::new(),
            flash: BTreeMap::new(),
            last_used: Instant::now(),
            has_own_login: false,
            principal: None,
            proof: None,
            charge: Charge::default(),
        }
    }

    /// `otherwise` is for one without a login.
    fn standing(&self, otherwise: Standing) -> Standing {
        static NAMES: LazyLock<RandomState> = LazyLock::new(RandomState::new);
        match &self.principal {
            Some(principal) => Standing::LoggedIn(Some(NAMES.hash_one(&principal.name))),
            None if self.has_own_login => Standing::LoggedIn(None),
            None => otherwise,
        }
    }
}

impl Session {
    pub fn get(&self, name: &str) -> Option<String> {
        lock(&self.contents).values.get(name).cloned()
    }

    pub fn login(&self) -> Option<SessionLogin> {
        let contents = lock(&self.contents);
        Some(SessionLogin {
            principal: contents.principal.clone()?,
            proof: contents.proof.clone(),
            session_id: contents.id.clone(),
        })
    }

    pub fn set_proof(&self, proof: Proof) {
        lock(&self.contents).proof = Some(proof);
    }

    pub fn remove(&self, name: &str) {
        lock(&self.contents).values.remove(name);
    }

    pub fn set(&self, name: String, value: String) -> Result<(), String> {
        self.put(|contents| &mut contents.values, name, value)
    }

    pub fn flash(&self, name: String, message: String) -> Result<(), String> {
        self.put(|contents| &mut contents.flash, name, message)
    }

    pub fn take_flash(&self) -> BTreeMap<String, String> {
        std::mem::take(&mut lock(&self.contents).flash)
    }

    fn put(
        &self,
        map: fn(&mut Contents) -> &mut BTreeMap<String, String>,
        name: String,
        value: String,
    ) -> Result<(), String> {
        let mut contents = lock(&self.contents);
        let size = |(name, value): (&String, &String)| (name.len() + value.len() + 32) as u64;
        let replaced = map(&mut contents).get_key_value(&name).map_or(0, size);
        let all = contents.values.iter().chain(&contents.flash).chain([(&name, &value)]);
        let total = all.map(size).sum::<u64>() - replaced;
        if total > self.max_size {
            return Err("the session would be larger than `server.session.max-size`".to_owned());
        }
        let more = (total + OWN_SIZE).saturating_sub(contents.charge.amount());
        contents.charge.grow(more).map_err(|exceeded| exceeded.to_string())?;
        contents.charge.set(total + OWN_SIZE);
        map(&mut contents).insert(name, value);
        Ok(())
    }

    fn is_overdue(&self, timeout: Option<Duration>) -> bool {
        timeout.is_some_and(|timeout| lock(&self.contents).last_used.elapsed() > timeout)
    }

    /// One that a request or a WebSocket is using does not expire here. `peek_at_session` ends those with a login.
    fn has_expired(self: &Arc<Self>, timeout: Option<Duration>) -> bool {
        Arc::strong_count(self) == 1 && self.is_overdue(timeout)
    }
}

impl Sessions {
    pub fn within(bytes: u64) -> Self {
        Self {
            quota: Some(Quota::new("memory", bytes)),
            ..Self::default()
        }
    }

    /// Their beans have ended already, with the site's context.
    pub fn expire_unattended(&self) {
        let timeout = *lock(&self.timeout);
        let mut all = lock(&self.by_id);
        all.retain(|session| !session.has_expired(timeout));
        all.shrink_to_fit();
        *lock(&self.ended.keys) = Vec::new();
    }

    /// A shared session is read anew by each request, so its life here is kept apart, until it has not been used for its time-out.
    fn life_of(&self, key: u64, standing: Standing, site: &Site) -> Arc<Life> {
        let (is_shared, has_beans) = (site.shared_sessions.is_some(), site.session_scope.bean_count() > 0);
        let new = || {
            Arc::new(Life {
                key,
                ended: (has_beans || !is_shared).then(|| self.ended.clone()),
            })
        };
        if !(is_shared && has_beans) {
            return new();
        }
        let mut lives = lock(&self.lives);
        let life = lives.get(&key).map_or_else(new, |(life, _)| life.clone());
        lives.insert(key, (life.clone(), Instant::now()), standing, site.most_sessions());
        life
    }

    fn find(&self, id: &str, timeout: Option<Duration>) -> Option<Arc<Session>> {
        let mut all = lock(&self.by_id);
        let session = all.get(id).filter(|session| !session.has_expired(timeout))?.clone();
        all.touch(id);
        lock(&session.contents).last_used = Instant::now();
        Some(session)
    }

    /// Counts a new session against a tenant's quota.
    fn charge(&self, contents: &mut Contents) {
        if let Some(quota) = &self.quota {
            contents.charge = quota.empty_charge();
            contents.charge.set(OWN_SIZE);
        }
    }

    /// Keeps a session under its present id and standing. `otherwise` is that of one without a login.
    fn insert(&self, session: Arc<Session>, otherwise: Standing, most: usize) {
        let (id, standing) = {
            let contents = lock(&session.contents);
            (contents.id.as_str().into(), contents.standing(otherwise))
        };
        let was_full = lock(&self.by_id).insert(id, session, standing, most);
        if was_full && !self.has_been_full.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "There are {most} sessions, so new ones take the place of old ones. `server.session.max` sets that number"
            );
        }
    }

    /// Ends the sessions that expire, and destroys the beans of all that end, until the site drains.
    pub async fn sweep(site: Arc<Site>) {
        let (sessions, timeout) = (&site.sessions, limit(site.settings.session.timeout));
        *lock(&sessions.timeout) = timeout;
        let mut ticks = tokio::time::interval(
            timeout
                .map_or(Duration::MAX, |timeout| timeout / 4)
                .clamp(Duration::from_millis(50), Duration::from_secs(30)),
        );
        loop {
            tokio::select! {
                () = site.draining() => return,
                () = sessions.ended.bell.notified() => {}
                _ = ticks.tick() => {
                    lock(&sessions.by_id).retain(|session| !session.has_expired(timeout));
                    let is_recent = |used: &Instant| timeout.is_none_or(|timeout| used.elapsed() <= timeout);
                    lock(&sessions.lives).retain(|(life, used)| Arc::strong_count(life) > 1 || is_recent(used));
                }
            }
            let keys = std::mem::take(&mut *lock(&sessions.ended.keys));
            for key in keys {
                // Boxed, since the task is kept for as long as the site, and mostly waits.
                Box::pin(site.session_scope.end(&key.to_string())).await;
            }
        }
    }
}
