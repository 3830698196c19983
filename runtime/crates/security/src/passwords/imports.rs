//! Implements `wasmboot:security/passwords`.

use std::sync::Arc;

use super::{PasswordCheck, PasswordError, PasswordRefusal, Requester, StoredHash, hash};
use crate::throttle::{Account, LoginThrottle};
use wasmboot_config::policy::Policy;
use wasmboot_core::context::Caller;

pub(crate) struct PasswordImports {
    pub policy: Arc<Policy>,
    pub throttle: Arc<LoginThrottle>,
}

/// The client gets a refusal as its response, however the bean handles the error.
fn record_refusal(caller: &Caller, error: &PasswordError) {
    if let PasswordError::Refused(refusal) = error
        && let Some(requester) = caller.get::<Requester>()
    {
        requester.record_refusal(refusal.clone());
    }
}

impl PasswordImports {
    pub async fn hash(&self, caller: &Caller, password: &str) -> Result<String, PasswordError> {
        let check = caller.get::<PasswordCheck>();
        if let Some(check) = check.filter(|check| check.is_stand_in(password)) {
            return check.hash_stand_in();
        }
        let hash = hash::hash(password, &self.policy, caller.get()).await;
        let hash = hash.inspect_err(|error| record_refusal(caller, error))?;
        if let Some(check) = check {
            check.record_match(password, &hash);
        }
        Ok(hash)
    }

    pub async fn verify(&self, caller: &Caller, password: &str, stored: Option<String>) -> Result<bool, PasswordError> {
        let check = caller.get::<PasswordCheck>();
        if let Some(check) = check.filter(|check| check.is_stand_in(password)) {
            return Ok(check.verify_stand_in(stored));
        }
        let is_match = self.verify_throttled(caller, password, stored.as_deref()).await;
        let is_match = is_match.inspect_err(|error| record_refusal(caller, error))?;
        if let Some(check) = check {
            match stored {
                Some(stored) if is_match => check.record_match(password, &stored),
                _ => check.record_failure(),
            }
        }
        Ok(is_match)
    }

    async fn verify_throttled(
        &self,
        caller: &Caller,
        password: &str,
        stored: Option<&str>,
    ) -> Result<bool, PasswordError> {
        let parsed = stored.map(|text| StoredHash::parse(text, &self.policy)).transpose()?;
        let Some(requester) = caller.get::<Requester>() else {
            return Ok(hash::verify(password, parsed, &self.policy, None).await?);
        };
        let Some(check) = caller.get::<PasswordCheck>() else {
            return Ok(self.verify_outside_login(password, stored, parsed, requester).await?);
        };
        let Some((attempts, stored)) = check.attempts.as_deref().zip(stored) else {
            // A login to an account that does not exist is counted under its name alone.
            return Ok(hash::verify(password, parsed, &self.policy, Some(requester)).await?);
        };
        // Beyond the account's limit, every password is wrong and takes the usual time. A refusal would show that two
        // names belong to one account, and so that the account exists.
        let is_admitted = attempts.admit(&self.throttle, stored, requester).await?;
        let is_match = hash::verify(password, parsed, &self.policy, Some(requester)).await? && is_admitted;
        if is_match {
            attempts.record_match(stored);
        }
        Ok(is_match)
    }

    /// Verifies for a bean that is not an authenticator, such as one with a login route of its own.
    async fn verify_outside_login(
        &self,
        password: &str,
        stored: Option<&str>,
        parsed: Option<StoredHash>,
        requester: &Requester,
    ) -> Result<bool, PasswordRefusal> {
        let digest = blake3::hash(password.as_bytes());
        let mut attempt = self.throttle.attempt(Account::Hashed(stored), requester);
        // A bean may try one text on each of a user's recovery codes, or on their earlier passwords.
        if requester.is_last_wrong_password(digest) {
            attempt.skip_client_counters();
        }
        attempt.acquire(requester).await?;
        let is_match = hash::verify(password, parsed, &self.policy, Some(requester)).await? && !attempt.is_locked();
        if is_match {
            attempt.succeed().await;
        } else {
            requester.record_wrong_password(digest);
            attempt.fail().await;
        }
        Ok(is_match)
    }
}
