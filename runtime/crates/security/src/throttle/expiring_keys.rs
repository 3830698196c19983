//! A bounded set of keys, each of which expires at its own time.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

/// It is a digest, so that nothing a client chooses decides how much memory an entry takes.
pub(super) type Key = u128;

#[derive(Default)]
pub(super) struct ExpiringKeys {
    by_key: HashMap<Key, Instant>,
    soonest_first: BTreeSet<(Instant, Key)>,
}

impl ExpiringKeys {
    /// Returns zero for a key that is absent.
    pub fn remaining(&self, key: Key, now: Instant) -> Duration {
        let deadline = self.by_key.get(&key);
        deadline.map_or(Duration::ZERO, |deadline| deadline.saturating_duration_since(now))
    }

    /// Beyond `capacity`, the keys with the least time left are evicted first.
    pub fn set(&mut self, key: Key, remaining: Duration, now: Instant, capacity: usize) {
        let deadline = now + remaining;
        if let Some(earlier) = self.by_key.insert(key, deadline) {
            self.soonest_first.remove(&(earlier, key));
        }
        while let Some(&(soonest, other)) = self.soonest_first.first()
            && (soonest <= now || self.by_key.len() > capacity)
        {
            self.soonest_first.pop_first();
            self.by_key.remove(&other);
        }
        self.soonest_first.insert((deadline, key));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_short_lived_keys_stays_bounded_and_spares_a_long_lived_one() {
        let mut keys = ExpiringKeys::default();
        let now = Instant::now();
        let hour = Duration::from_secs(3600);
        keys.set(0, hour, now, 10);
        for key in 1..1000 {
            keys.set(key, hour / 2, now, 10);
        }
        assert_eq!((keys.by_key.len(), keys.soonest_first.len()), (10, 10));
        assert_eq!(keys.remaining(0, now), hour);

        keys.set(1, hour, now + hour, 10);
        assert_eq!(keys.by_key.len(), 1);
    }
}
