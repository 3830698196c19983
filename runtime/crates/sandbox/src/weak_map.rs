//! A map that shares one value for each key, and keeps it only while someone else holds it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(super) struct WeakMap<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for WeakMap<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> WeakMap<K, V> {
    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().get(key)?.upgrade()
    }

    /// Returns the existing value instead, if there is one. So a value can be created outside the lock, at the risk of
    /// wasted work.
    pub fn insert(&self, key: K, value: V) -> Arc<V> {
        let mut entries = self.0.lock();
        if let Some(existing) = entries.get(&key).and_then(Weak::upgrade) {
            return existing;
        }
        if entries.len() == entries.capacity() {
            entries.retain(|_, value| value.strong_count() > 0);
        }
        let value = Arc::new(value);
        entries.insert(key, Arc::downgrade(&value));
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shared_while_it_is_held_and_then_forgotten() {
        let map = WeakMap::default();
        let first = map.insert(0, "first");
        assert!(Arc::ptr_eq(&first, &map.insert(0, "second")));
        for key in 1..10_000 {
            map.insert(key, "temporary");
        }
        assert!(map.0.lock().len() < 100);
        assert_eq!(map.get(&0).as_deref(), Some(&"first"));
        drop(first);
        assert!(map.get(&0).is_none());
    }
}
