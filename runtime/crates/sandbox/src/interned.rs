//! One value for each key, for as long as anybody holds it.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

pub(super) struct Interned<K, V>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Interned<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V> Interned<K, V> {
    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.all().get(key)?.upgrade()
    }

    /// Gives the one that is there, if there is one. So a value is made outside the lock, and may be made in vain.
    pub fn insert(&self, key: K, value: V) -> Arc<V> {
        let mut all = self.all();
        if let Some(known) = all.get(&key).and_then(Weak::upgrade) {
            return known;
        }
        if all.len() == all.capacity() {
            all.retain(|_, value| value.strong_count() > 0);
        }
        let value = Arc::new(value);
        all.insert(key, Arc::downgrade(&value));
        value
    }

    fn all(&self) -> MutexGuard<'_, HashMap<K, Weak<V>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shared_while_it_is_held_and_then_forgotten() {
        let interned = Interned::default();
        let first = interned.insert(0, "first");
        assert!(Arc::ptr_eq(&first, &interned.insert(0, "second")));
        (1..10_000).for_each(|key| drop(interned.insert(key, "passing")));
        assert!(interned.all().len() < 100);
        assert_eq!(interned.get(&0).as_deref(), Some(&"first"));
        drop(first);
        assert!(interned.get(&0).is_none());
    }
}
