//! Sessions by their ids, in the order in which they give way to new ones. No step takes longer at the cap than below it.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

/// How hard a session is to push out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    /// No client has sent its cookie back yet.
    New,
    Returned,
    /// With the digest of the user's name, if wasmboot knows that.
    LoggedIn(Option<u64>),
}

pub(super) struct Table<K, V> {
    entries: HashMap<K, Entry<V>>,
    /// By whether they have returned, and then by their last use.
    visitors: BTreeMap<(bool, u64), K>,
    /// By their last use.
    logins: BTreeMap<u64, K>,
    /// Each user's last uses.
    by_user: BTreeSet<(u64, u64)>,
    uses: u64,
}

struct Entry<V> {
    value: V,
    standing: Standing,
    last_use: u64,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            visitors: BTreeMap::new(),
            logins: BTreeMap::new(),
            by_user: BTreeSet::new(),
            uses: 0,
        }
    }
}

impl<K: Clone + Eq + Hash, V> Table<K, V> {
    pub fn get<Q: Eq + Hash + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        Some(&self.entries.get(key)?.value)
    }

    pub fn remove<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        Some(self.take(key)?.1.value)
    }

    /// Notes that its client has come back.
    pub fn touch<Q: Eq + Hash + ?Sized>(&mut self, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some((key, entry)) = self.take(key) {
            let standing = match entry.standing {
                Standing::New => Standing::Returned,
                other => other,
            };
            self.put(key, entry.value, standing);
        }
    }

    /// Gives whether another had to go. A login gives way only to another login, and visitors always have a tenth of `max`,
    /// if need be beyond it, so that they can still reach a login page that needs a session.
    pub fn insert(&mut self, key: K, value: V, standing: Standing, max: usize) -> bool {
        self.take(&key);
        let reserve = (max / 10).max(1);
        let is_full = self.entries.len() >= max;
        let oldest_visitor = self.visitors.values().next();
        let victim = match standing {
            Standing::LoggedIn(user) if self.logins.len() >= max => self.oldest_login(user),
            Standing::LoggedIn(_) => oldest_visitor.filter(|_| is_full && self.visitors.len() > reserve),
            _ => oldest_visitor.filter(|_| is_full && self.visitors.len() >= reserve),
        };
        let victim = victim.cloned().and_then(|victim| self.take(&victim));
        self.put(key, value, standing);
        victim.is_some()
    }

    pub fn retain(&mut self, mut stays: impl FnMut(&V) -> bool) {
        let ended = self.entries.iter().filter(|(_, entry)| !stays(&entry.value));
        for key in Vec::from_iter(ended.map(|(key, _)| key.clone())) {
            self.take(&key);
        }
    }

    pub fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
    }

    /// The user's own if there is one, so that logging in again and again pushes nobody else out.
    fn oldest_login(&self, user: Option<u64>) -> Option<&K> {
        let own = user.and_then(|user| self.by_user.range((user, 0)..=(user, u64::MAX)).next());
        match own {
            Some((_, last_use)) => self.logins.get(last_use),
            None => self.logins.values().next(),
        }
    }

    fn put(&mut self, key: K, value: V, standing: Standing) {
        self.uses += 1;
        let last_use = self.uses;
        match standing {
            Standing::LoggedIn(user) => {
                self.logins.insert(last_use, key.clone());
                self.by_user.extend(user.map(|user| (user, last_use)));
            }
            _ => {
                _ = self
                    .visitors
                    .insert((standing == Standing::Returned, last_use), key.clone())
            }
        }
        let entry = Entry {
            value,
            standing,
            last_use,
        };
        self.entries.insert(key, entry);
    }

    fn take<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<(K, Entry<V>)>
    where
        K: Borrow<Q>,
    {
        let (key, entry) = self.entries.remove_entry(key)?;
        match entry.standing {
            Standing::LoggedIn(user) => {
                self.logins.remove(&entry.last_use);
                if let Some(user) = user {
                    self.by_user.remove(&(user, entry.last_use));
                }
            }
            standing => _ = self.visitors.remove(&(standing == Standing::Returned, entry.last_use)),
        }
        Some((key, entry))
    }
}
