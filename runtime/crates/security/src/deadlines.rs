//! A bounded set of keys, each of which is forgotten at its own time.

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

/// A digest, so that nothing a client chooses decides how much memory an entry takes.
pub(super) type Key = u128;

#[derive(Default)]
pub(super) struct Deadlines {
    by_key: HashMap<Key, Instant>,
    soonest_first: BTreeSet<(Instant, Key)>,
}

impl Deadlines {
    /// Zero for a key that is not there.
    pub fn remaining(&self, key: Key, now: Instant) -> Duration {
        let deadline = self.by_key.get(&key);
        deadline.map_or(Duration::ZERO, |deadline| deadline.saturating_duration_since(now))
    }

    /// Beyond `capacity`, the keys with the least time left go first.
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
    fn a_flood_of_brief_keys_stays_bounded_and_leaves_a_lasting_one() {
        let (mut deadlines, now) = (Deadlines::default(), Instant::now());
        let hour = Duration::from_secs(3600);
        deadlines.set(0, hour, now, 10);
        for key in 1..1000 {
            deadlines.set(key, hour / 2, now, 10);
        }
        assert_eq!((deadlines.by_key.len(), deadlines.soonest_first.len()), (10, 10));
        assert_eq!(deadlines.remaining(0, now), hour);

        deadlines.set(1, hour, now + hour, 10);
        assert_eq!(deadlines.by_key.len(), 1);
    }
}
