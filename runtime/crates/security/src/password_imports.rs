//! Answers `wasmboot:security/passwords`.

use super::passwords::{self, Hash};
use super::requester::{Refusal, Requester};
use super::wrong_logins::{Account, WrongLogins};
use super::{HashAttempts, PasswordCheck};
use wasmboot_core::context::Caller;

/// Gives the bean's error, and has the client told as well.
fn pass_on(refusal: Refusal, requester: Option<&Requester>) -> String {
    if let Some(requester) = requester {
        requester.note_refusal(&refusal);
    }
    refusal.to_string()
}

pub(super) async fn hash(caller: &Caller, password: String) -> Result<String, String> {
    let check = caller.attached::<PasswordCheck>();
    if let Some(check) = check.filter(|check| check.stands_in_as(&password)) {
        return check.hash_stand_in();
    }
    let requester = caller.attached::<Requester>();
    let hashed = passwords::hash(&password, requester).await;
    let hash = hashed.map_err(|refusal| pass_on(refusal, requester))??;
    if let Some(check) = check {
        check.note_fit(&password, &hash);
    }
    Ok(hash)
}

pub(super) async fn verify(
    limits: &WrongLogins,
    caller: &Caller,
    password: String,
    stored: Option<String>,
) -> Result<bool, String> {
    let check = caller.attached::<PasswordCheck>();
    if let Some(check) = check.filter(|check| check.stands_in_as(&password)) {
        return Ok(check.verify_stand_in(stored));
    }
    let hash = stored.as_deref().map(Hash::parse).transpose()?;
    let requester = caller.attached::<Requester>();
    let attempts = check.and_then(|check| check.attempts.as_deref());
    let outcome = match (attempts.zip(stored.as_deref()), requester) {
        (Some((attempts, stored)), Some(requester)) => {
            verify_for_login(limits, attempts, &password, (stored, hash), requester).await
        }
        (None, Some(requester)) if check.is_none() => {
            let account = Account::Hashed(stored.as_deref());
            verify_within_limits(limits, account, &password, hash, requester).await
        }
        // A login without an account is counted under its name alone.
        _ => passwords::verify(&password, hash, requester).await,
    };
    let fits = outcome.map_err(|refusal| pass_on(refusal, requester))?;
    match (check, stored) {
        (Some(check), Some(stored)) if fits => check.note_fit(&password, &stored),
        (Some(check), _) => check.note_failure(),
        (None, _) => {}
    }
    Ok(fits)
}

/// Beyond the account's limit, every password is wrong, and takes as long as ever. A refusal would show that two names belong
/// to one account, and so that it exists.
async fn verify_for_login(
    limits: &WrongLogins,
    attempts: &HashAttempts,
    password: &str,
    (stored, hash): (&str, Option<Hash>),
    requester: &Requester,
) -> Result<bool, Refusal> {
    let is_admitted = attempts.admit(limits, stored, requester).await?;
    let fits = passwords::verify(password, hash, Some(requester)).await? && is_admitted;
    if fits {
        attempts.note_fit(stored);
    }
    Ok(fits)
}

async fn verify_within_limits(
    limits: &WrongLogins,
    account: Account<'_>,
    password: &str,
    hash: Option<Hash>,
    requester: &Requester,
) -> Result<bool, Refusal> {
    let digest = blake3::hash(password.as_bytes());
    // A bean may try one text on a user's recovery codes, or on their earlier passwords.
    let is_repeated = requester.was_last_wrong(digest);
    let attempt = limits.begin(account, is_repeated, requester).await?;
    let fits = passwords::verify(password, hash, Some(requester)).await? && !attempt.is_locked();
    if fits {
        attempt.was_right().await;
    } else {
        requester.note_wrong(digest);
        attempt.was_wrong().await;
    }
    Ok(fits)
}
