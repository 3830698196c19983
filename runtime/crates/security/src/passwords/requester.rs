//! The client on whose behalf passwords are checked.

use std::net::IpAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use wasmboot_core::context::CallLocal;

/// Every request carries one in an application that checks passwords.
pub(crate) struct Requester {
    pub address: IpAddr,
    disconnected: CancellationToken,
    /// The latest refusal that a bean got. The client gets it too, however the bean handles its error.
    refusal: Mutex<Option<PasswordRefusal>>,
    last_wrong_password: Mutex<Option<blake3::Hash>>,
}

impl CallLocal for Requester {
    const IS_REQUEST_WIDE: bool = true;
}

/// Why a password is neither checked nor hashed at the moment.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum PasswordRefusal {
    #[error("there have been too many wrong passwords; try again later")]
    TooManyWrong { retry_after: Duration },
    #[error("a password cannot be hashed, since {0}")]
    Overloaded(String),
    #[error("the client has gone while its password waited to be hashed")]
    Disconnected,
}

impl Requester {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            disconnected: CancellationToken::new(),
            refusal: Mutex::default(),
            last_wrong_password: Mutex::default(),
        }
    }

    pub fn mark_disconnected(&self) {
        self.disconnected.cancel();
    }

    /// Stops waiting when the client hangs up. A future that is ready still wins, since the rest of the request runs on too.
    pub async fn unless_disconnected<T>(&self, waiting: impl Future<Output = T>) -> Result<T, PasswordRefusal> {
        tokio::select! {
            biased;
            outcome = waiting => Ok(outcome),
            () = self.disconnected.cancelled() => Err(PasswordRefusal::Disconnected),
        }
    }

    pub(super) fn record_refusal(&self, refusal: PasswordRefusal) {
        *self.refusal.lock() = Some(refusal);
    }

    pub fn take_refusal(&self) -> Option<PasswordRefusal> {
        self.refusal.lock().take()
    }

    pub(super) fn is_last_wrong_password(&self, digest: blake3::Hash) -> bool {
        *self.last_wrong_password.lock() == Some(digest)
    }

    pub(super) fn record_wrong_password(&self, digest: blake3::Hash) {
        *self.last_wrong_password.lock() = Some(digest);
    }

    /// Each message of a WebSocket counts as a request of its own, so a password that it repeats is counted again.
    pub fn forget_wrong_password(&self) {
        self.last_wrong_password.lock().take();
    }
}
