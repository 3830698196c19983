//! Amounts that may be used up in a period.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Allows `capacity` in each period. What is not used is saved, up to one period's worth.
pub struct TokenBucket {
    capacity: f64,
    period: Duration,
    level: Mutex<Level>,
}

struct Level {
    tokens: f64,
    refilled_at: Instant,
}

impl TokenBucket {
    pub fn new(capacity: u64, period: Duration) -> Self {
        Self {
            capacity: capacity as f64,
            period,
            level: Mutex::new(Level {
                tokens: capacity as f64,
                refilled_at: Instant::now(),
            }),
        }
    }

    /// Takes `amount` tokens if there are that many, and returns whether there were.
    pub fn try_take(&self, amount: u64) -> bool {
        self.try_take_at(amount, Instant::now())
    }

    fn try_take_at(&self, amount: u64, now: Instant) -> bool {
        let mut level = self.level.lock();
        let elapsed = now.saturating_duration_since(level.refilled_at);
        let refill = self.capacity * elapsed.div_duration_f64(self.period);
        level.tokens = (level.tokens + refill).min(self.capacity);
        level.refilled_at = now.max(level.refilled_at);
        let has_enough = level.tokens >= amount as f64;
        if has_enough {
            level.tokens -= amount as f64;
        }
        has_enough
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_are_saved_for_one_period_only() {
        let bucket = TokenBucket::new(10, Duration::from_secs(1));
        let later = Instant::now() + Duration::from_secs(60);
        assert_eq!((0..100).filter(|_| bucket.try_take_at(1, later)).count(), 10);
        let later = later + Duration::from_millis(350);
        assert_eq!((0..100).filter(|_| bucket.try_take_at(1, later)).count(), 3);
    }
}
