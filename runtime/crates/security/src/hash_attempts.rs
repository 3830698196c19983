//! Counts a login under each hash that an authenticator checks it against, since an account may have several names.

use std::sync::Mutex;

use super::requester::{Refusal, Requester};
use super::wrong_logins::{Account, Attempt, WrongLogins};
use wasmboot_core::context::lock;

/// What a login has had checked. Nothing counts before its outcome, since a right password may be tried on other hashes first.
pub struct HashAttempts {
    is_familiar: bool,
    checks: Mutex<Vec<Check>>,
}

struct Check {
    hash: String,
    /// `None` if the account has had too many wrong passwords.
    attempt: Option<Attempt>,
    has_fitted: bool,
}

impl HashAttempts {
    pub fn beside(named: &Attempt) -> Self {
        Self {
            is_familiar: named.is_familiar(),
            checks: Mutex::default(),
        }
    }

    /// Whether a password may count as right for this hash.
    pub(super) async fn admit(&self, limits: &WrongLogins, hash: &str, requester: &Requester) -> Result<bool, Refusal> {
        if let Some(earlier) = lock(&self.checks).iter().find(|check| check.hash == hash) {
            return Ok(earlier.attempt.is_some());
        }
        let account = Account::Found {
            hash,
            is_familiar: self.is_familiar,
        };
        // The client's own count has it already.
        let attempt = match limits.begin(account, true, requester).await {
            Ok(attempt) => Some(attempt),
            Err(Refusal::TooManyWrong(_)) => None,
            Err(other) => return Err(other),
        };
        let is_admitted = attempt.is_some();
        lock(&self.checks).push(Check {
            hash: hash.to_owned(),
            attempt,
            has_fitted: false,
        });
        Ok(is_admitted)
    }

    pub(super) fn note_fit(&self, hash: &str) {
        for check in lock(&self.checks).iter_mut() {
            check.has_fitted |= check.hash == hash;
        }
    }

    fn take(&self) -> Vec<Check> {
        std::mem::take(&mut lock(&self.checks))
    }

    pub async fn was_right(&self) {
        for check in self.take() {
            if let Some(attempt) = check.attempt.filter(|_| check.has_fitted) {
                attempt.was_right().await;
            }
        }
    }

    pub async fn was_wrong(&self) {
        for check in self.take() {
            if let Some(attempt) = check.attempt {
                attempt.was_wrong().await;
            }
        }
    }
}
