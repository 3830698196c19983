//! Amounts that a tenant may hold, and amounts that it may use up in a period.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

pub struct Quota {
    /// Its key in `tenants.limits`.
    key: &'static str,
    most: u64,
    used: AtomicU64,
}

/// An amount that counts until this is dropped. The default counts against nothing, and may always grow.
#[derive(Default)]
pub struct Charge {
    quota: Option<Arc<Quota>>,
    amount: u64,
}

/// Holds the key of the limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Exceeded(pub &'static str);

impl fmt::Display for Exceeded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the tenant is at `tenants.limits.{}`", self.0)
    }
}

impl std::error::Error for Exceeded {}

impl Quota {
    pub fn new(key: &'static str, most: u64) -> Arc<Self> {
        Arc::new(Self {
            key,
            most,
            used: AtomicU64::new(0),
        })
    }

    pub fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    pub fn left(&self) -> u64 {
        self.most.saturating_sub(self.used())
    }

    pub fn charge(self: &Arc<Self>, amount: u64) -> Result<Charge, Exceeded> {
        let mut charge = self.empty_charge();
        charge.grow(amount).map(|()| charge)
    }

    pub fn empty_charge(self: &Arc<Self>) -> Charge {
        Charge {
            quota: Some(self.clone()),
            amount: 0,
        }
    }

    /// For what outlasts any owner in memory, as a file does.
    pub fn take(&self, amount: u64) -> Result<(), Exceeded> {
        let fits = |used: u64| used.checked_add(amount).filter(|sum| *sum <= self.most || amount == 0);
        let taken = self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits);
        taken.map(drop).map_err(|_| Exceeded(self.key))
    }

    /// For what is there already, and so counts whether or not it fits.
    pub fn force(&self, amount: u64) {
        self.used.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn give_back(&self, amount: u64) {
        let less = |used: u64| Some(used.saturating_sub(amount));
        _ = self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
    }
}

impl Charge {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    pub fn grow(&mut self, amount: u64) -> Result<(), Exceeded> {
        self.quota.as_ref().map_or(Ok(()), |quota| quota.take(amount))?;
        self.amount = self.amount.saturating_add(amount);
        Ok(())
    }

    /// Makes it this amount, whether or not that fits.
    pub fn set(&mut self, amount: u64) {
        match &self.quota {
            Some(quota) if amount > self.amount => quota.force(amount - self.amount),
            Some(quota) => quota.give_back(self.amount - amount),
            None => {}
        }
        self.amount = amount;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// So much in each period. What is not used is saved up, to at most one period's worth.
pub struct Allowance {
    most: f64,
    period: Duration,
    left: Mutex<(f64, Instant)>,
}

impl Allowance {
    pub fn new(most: u64, period: Duration) -> Self {
        Self {
            most: most as f64,
            period,
            left: Mutex::new((most as f64, Instant::now())),
        }
    }

    /// Gives whether there was so much.
    pub fn spend(&self, amount: u64) -> bool {
        self.spend_at(amount, Instant::now())
    }

    fn spend_at(&self, amount: u64, now: Instant) -> bool {
        let (left, since) = &mut *self.left.lock().unwrap_or_else(PoisonError::into_inner);
        let earned = self.most * now.saturating_duration_since(*since).div_duration_f64(self.period);
        (*left, *since) = ((*left + earned).min(self.most), now.max(*since));
        let fits = *left >= amount as f64;
        if fits {
            *left -= amount as f64;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charges_add_up_and_end_with_their_owners() {
        let quota = Quota::new("memory", 10);
        let mut first = quota.charge(6).unwrap();
        assert_eq!(quota.charge(5).err(), Some(Exceeded("memory")));
        assert!(first.grow(u64::MAX).is_err());
        first.set(12);
        assert_eq!((quota.used(), quota.left()), (12, 0));
        drop(first);
        assert!(quota.charge(10).is_ok());
        assert_eq!(quota.used(), 0);
    }

    #[test]
    fn an_allowance_saves_up_for_one_period_only() {
        let allowance = Allowance::new(10, Duration::from_secs(1));
        let later = Instant::now() + Duration::from_secs(60);
        assert_eq!((0..100).filter(|_| allowance.spend_at(1, later)).count(), 10);
        let later = later + Duration::from_millis(350);
        assert_eq!((0..100).filter(|_| allowance.spend_at(1, later)).count(), 3);
    }
}
