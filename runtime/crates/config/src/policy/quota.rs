//! Amounts that an application may hold at one time.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

pub struct Quota {
    /// Its key in `tenants.limits`.
    key: &'static str,
    /// An unlimited quota counts nothing, so that threads do not contend for it.
    max: Option<u64>,
    used: AtomicU64,
}

/// An amount that counts against a quota until this is dropped. The default has no quota, and can always grow.
#[derive(Default)]
pub struct Charge {
    quota: Option<Arc<Quota>>,
    amount: u64,
}

/// A quota has no room for an amount. It holds the key of the limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the tenant is at `tenants.limits.{0}`")]
pub struct QuotaExceeded(pub &'static str);

impl Quota {
    pub fn new(key: &'static str, max: u64) -> Arc<Self> {
        Arc::new(Self {
            key,
            max: Some(max),
            used: AtomicU64::new(0),
        })
    }

    pub fn unlimited() -> Arc<Self> {
        Arc::new(Self {
            key: "",
            max: None,
            used: AtomicU64::new(0),
        })
    }

    /// Where it is not, a caller need not work out the amount to charge.
    #[inline]
    pub fn is_limited(&self) -> bool {
        self.max.is_some()
    }

    pub fn used(&self) -> u64 {
        self.used.load(Ordering::Relaxed)
    }

    pub fn remaining(&self) -> u64 {
        self.max.map_or(u64::MAX, |max| max.saturating_sub(self.used()))
    }

    #[inline]
    pub fn charge(self: &Arc<Self>, amount: u64) -> Result<Charge, QuotaExceeded> {
        let mut charge = self.empty_charge();
        charge.grow(amount)?;
        Ok(charge)
    }

    #[inline]
    pub fn empty_charge(self: &Arc<Self>) -> Charge {
        Charge {
            quota: self.is_limited().then(|| self.clone()),
            amount: 0,
        }
    }

    /// Counts an amount that has no owner in memory, such as a file, until it is released.
    pub fn acquire(&self, amount: u64) -> Result<(), QuotaExceeded> {
        let Some(max) = self.max else {
            return Ok(());
        };
        let add = |used: u64| used.checked_add(amount).filter(|sum| *sum <= max || amount == 0);
        match self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add) {
            Ok(_) => Ok(()),
            Err(_) => Err(QuotaExceeded(self.key)),
        }
    }

    /// Counts an amount that is in use already, whether or not it fits.
    pub fn force_acquire(&self, amount: u64) {
        if self.is_limited() {
            self.used.fetch_add(amount, Ordering::Relaxed);
        }
    }

    pub fn release(&self, amount: u64) {
        if self.is_limited() {
            let subtract = |used: u64| Some(used.saturating_sub(amount));
            _ = self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, subtract);
        }
    }
}

impl Charge {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    #[inline]
    pub fn grow(&mut self, amount: u64) -> Result<(), QuotaExceeded> {
        if let Some(quota) = &self.quota {
            quota.acquire(amount)?;
        }
        self.amount = self.amount.saturating_add(amount);
        Ok(())
    }

    /// Changes the amount, whether or not the new one fits.
    #[inline]
    pub fn set(&mut self, amount: u64) {
        match &self.quota {
            Some(quota) if amount > self.amount => quota.force_acquire(amount - self.amount),
            Some(quota) => quota.release(self.amount - amount),
            None => {}
        }
        self.amount = amount;
    }
}

impl Drop for Charge {
    #[inline]
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charges_add_up_and_are_released_when_dropped() {
        let quota = Quota::new("memory", 10);
        let mut first = quota.charge(6).unwrap();
        assert_eq!(quota.charge(5).err(), Some(QuotaExceeded("memory")));
        assert!(first.grow(u64::MAX).is_err());
        first.set(12);
        assert_eq!((quota.used(), quota.remaining()), (12, 0));
        drop(first);
        assert!(quota.charge(10).is_ok());
        assert_eq!(quota.used(), 0);
    }

    #[test]
    fn an_unlimited_quota_counts_nothing() {
        let quota = Quota::unlimited();
        let _charges = [quota.charge(u64::MAX).unwrap(), quota.charge(u64::MAX).unwrap()];
        assert_eq!((quota.used(), quota.remaining()), (0, u64::MAX));
    }
}
