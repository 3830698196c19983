//! Password hashes, and the state that checking a password keeps for a request.

mod check;
mod hash;
mod imports;
mod mapped_blocks;
mod queue;
mod requester;

pub(crate) use check::PasswordCheck;
pub(crate) use hash::{StoredHash, verify};
pub(crate) use imports::PasswordImports;
pub(crate) use requester::{PasswordRefusal, Requester};

use hash::{InvalidHash, MAX_PASSWORD_BYTES};
use wasmboot_config::diagnostics::BoxError;

/// Why a bean gets neither a hash nor a verdict.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PasswordError {
    #[error(transparent)]
    Refused(#[from] PasswordRefusal),
    #[error(transparent)]
    InvalidHash(#[from] InvalidHash),
    #[error("a password may have at most {MAX_PASSWORD_BYTES} bytes")]
    TooLong,
    #[error("this password only stands in for that of an earlier login")]
    StandIn,
    #[error("{0}")]
    Hashing(BoxError),
}
