//! Sessions by their ids, in the order in which they are evicted. No operation is slower when the table is full.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::hash::Hash;

/// Sessions of a lower priority are evicted first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    /// No client has sent its cookie back yet.
    New,
    Returning,
    /// Holds a hash of the user's name, unless it is a custom login.
    LoggedIn(Option<u64>),
}

pub(super) struct EvictionTable<K, V> {
    entries: HashMap<K, Entry<V>>,
    /// The sessions without a login, by whether they are returning and then by their last use.
    anonymous: BTreeMap<(bool, u64), K>,
    /// The sessions with a login, by their last use.
    logins: BTreeMap<u64, K>,
    /// Pairs each user's hash with the last use of each of that user's sessions.
    by_user: BTreeSet<(u64, u64)>,
    /// Counts the uses, and so serves as a clock.
    uses: u64,
}

struct Entry<V> {
    value: V,
    priority: Priority,
    last_use: u64,
}

impl<K, V> Default for EvictionTable<K, V> {
    fn default() -> Self {
        Self {
            entries: HashMap::new(),
            anonymous: BTreeMap::new(),
            logins: BTreeMap::new(),
            by_user: BTreeSet::new(),
            uses: 0,
        }
    }
}

impl<K: Clone + Eq + Hash, V> EvictionTable<K, V> {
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

    /// Records that the client has sent its cookie back.
    pub fn touch<Q: Eq + Hash + ?Sized>(&mut self, key: &Q)
    where
        K: Borrow<Q>,
    {
        if let Some((key, entry)) = self.take(key) {
            let priority = match entry.priority {
                Priority::New => Priority::Returning,
                other => other,
            };
            self.put(key, entry.value, priority);
        }
    }

    /// Returns whether another entry was evicted. Only a login evicts a login. Anonymous sessions always have a tenth of
    /// `max`, even if that exceeds `max`, so that their clients can still reach a login page that needs a session.
    pub fn insert(&mut self, key: K, value: V, priority: Priority, max: usize) -> bool {
        self.take(&key);
        let reserve = (max / 10).max(1);
        let is_full = self.entries.len() >= max;
        let oldest_anonymous = self.anonymous.values().next();
        let victim = match priority {
            Priority::LoggedIn(user) if self.logins.len() >= max => self.oldest_login(user),
            Priority::LoggedIn(_) => oldest_anonymous.filter(|_| is_full && self.anonymous.len() > reserve),
            _ => oldest_anonymous.filter(|_| is_full && self.anonymous.len() >= reserve),
        };
        let victim = victim.cloned().and_then(|victim| self.take(&victim));
        self.put(key, value, priority);
        victim.is_some()
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&V) -> bool) {
        let ended = self.entries.iter().filter(|(_, entry)| !keep(&entry.value));
        for key in Vec::from_iter(ended.map(|(key, _)| key.clone())) {
            self.take(&key);
        }
    }

    pub fn shrink_to_fit(&mut self) {
        self.entries.shrink_to_fit();
    }

    /// Prefers the user's own session, so that logging in again and again evicts nobody else.
    fn oldest_login(&self, user: Option<u64>) -> Option<&K> {
        let users_oldest = user.and_then(|user| self.by_user.range((user, 0)..=(user, u64::MAX)).next());
        match users_oldest {
            Some((_, last_use)) => self.logins.get(last_use),
            None => self.logins.values().next(),
        }
    }

    fn put(&mut self, key: K, value: V, priority: Priority) {
        self.uses += 1;
        let last_use = self.uses;
        match priority {
            Priority::LoggedIn(user) => {
                self.logins.insert(last_use, key.clone());
                self.by_user.extend(user.map(|user| (user, last_use)));
            }
            _ => {
                _ = self
                    .anonymous
                    .insert((priority == Priority::Returning, last_use), key.clone())
            }
        }
        let entry = Entry {
            value,
            priority,
            last_use,
        };
        self.entries.insert(key, entry);
    }

    fn take<Q: Eq + Hash + ?Sized>(&mut self, key: &Q) -> Option<(K, Entry<V>)>
    where
        K: Borrow<Q>,
    {
        let (key, entry) = self.entries.remove_entry(key)?;
        match entry.priority {
            Priority::LoggedIn(user) => {
                self.logins.remove(&entry.last_use);
                if let Some(user) = user {
                    self.by_user.remove(&(user, entry.last_use));
                }
            }
            priority => {
                _ = self
                    .anonymous
                    .remove(&(priority == Priority::Returning, entry.last_use))
            }
        }
        Some((key, entry))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::hash::Hasher;

    use super::*;

    thread_local!(static KEY_USES: Cell<usize> = const { Cell::new(0) });

    /// Counts how often it is hashed or copied.
    #[derive(PartialEq, Eq)]
    struct Key(usize);

    impl Hash for Key {
        fn hash<H: Hasher>(&self, hasher: &mut H) {
            KEY_USES.set(KEY_USES.get() + 1);
            self.0.hash(hasher);
        }
    }

    impl Clone for Key {
        fn clone(&self) -> Self {
            KEY_USES.set(KEY_USES.get() + 1);
            Self(self.0)
        }
    }

    /// A search through the table that uses no key would escape the count, but would take a billion steps here.
    #[test]
    fn an_insertion_at_the_cap_takes_a_few_steps_however_large_the_table_is() {
        for max in [100, 30_000] {
            for priority in [Priority::New, Priority::LoggedIn(None), Priority::LoggedIn(Some(7))] {
                let mut table = EvictionTable::default();
                table.entries.reserve(8 * max);
                let mut fill = |first: usize, evicts: bool| {
                    KEY_USES.set(0);
                    for key in first..first + max {
                        assert_eq!(table.insert(Key(key), (), priority, max), evicts);
                    }
                    KEY_USES.get()
                };
                let below = fill(0, false);
                let at_the_cap = fill(max, true);
                assert!(at_the_cap <= 2 * below && below <= 3 * max, "{below} {at_the_cap}");
                assert!(table.get(&Key(max - 1)).is_none() && table.get(&Key(max)).is_some());
            }
        }
    }
}
