//! Counts a login under each hash that an authenticator checks it against, since an account may have several names.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Account, Attempt, LoginThrottle};
use crate::passwords::{PasswordRefusal, Requester};

/// The hashes that one login has been checked against. None counts before the login's outcome is known, since a right
/// password may be tried on other hashes first.
pub(crate) struct HashAttempts {
    is_trusted: bool,
    checks: Mutex<Vec<Check>>,
}

struct Check {
    hash: String,
    /// `None` if the account has had too many wrong passwords.
    attempt: Option<Attempt>,
    has_matched: bool,
}

impl HashAttempts {
    /// `by_name` counts the same login under the name that the client gave.
    pub fn new(by_name: &Attempt) -> Self {
        Self {
            is_trusted: by_name.is_trusted(),
            checks: Mutex::default(),
        }
    }

    /// Returns whether a password may count as right for this hash.
    pub async fn admit(
        &self,
        throttle: &Arc<LoginThrottle>,
        hash: &str,
        requester: &Requester,
    ) -> Result<bool, PasswordRefusal> {
        if let Some(earlier) = self.checks.lock().iter().find(|check| check.hash == hash) {
            return Ok(earlier.attempt.is_some());
        }
        let mut attempt = throttle.attempt(Account::Resolved(hash), requester);
        // The attempt by name counts it for the client.
        attempt.skip_client_counters();
        // The client has logged in under that name, though the hash may have changed since.
        if self.is_trusted {
            attempt.assume_trusted();
        }
        let is_admitted = match attempt.acquire(requester).await {
            Ok(()) => true,
            Err(PasswordRefusal::TooManyWrong { .. }) => false,
            Err(other) => return Err(other),
        };
        let check = Check {
            hash: hash.to_owned(),
            attempt: is_admitted.then_some(attempt),
            has_matched: false,
        };
        self.checks.lock().push(check);
        Ok(is_admitted)
    }

    pub fn record_match(&self, hash: &str) {
        for check in self.checks.lock().iter_mut() {
            check.has_matched |= check.hash == hash;
        }
    }

    fn take_checks(&self) -> Vec<Check> {
        std::mem::take(&mut self.checks.lock())
    }

    pub async fn succeed(&self) {
        for check in self.take_checks() {
            if check.has_matched
                && let Some(attempt) = check.attempt
            {
                attempt.succeed().await;
            }
        }
    }

    pub async fn fail(&self) {
        for check in self.take_checks() {
            if let Some(attempt) = check.attempt {
                attempt.fail().await;
            }
        }
    }
}
