//! The client for whom passwords are checked.

use std::fmt;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use wasmboot_core::context::lock;

/// An attachment of each request in an application that checks passwords.
pub struct Requester {
    pub(super) address: IpAddr,
    is_gone: CancellationToken,
    /// What a bean was refused. The client gets that, whatever the bean makes of it.
    refusal: Mutex<Option<Refusal>>,
    last_wrong_password: Mutex<Option<blake3::Hash>>,
}

/// Why a password is not checked or hashed.
#[derive(Clone)]
pub enum Refusal {
    /// With the time until the next may be tried.
    TooManyWrong(Duration),
    Overloaded(String),
    ClientGone,
}

impl Requester {
    pub fn new(address: IpAddr) -> Self {
        Self {
            address,
            is_gone: CancellationToken::new(),
            refusal: Mutex::default(),
            last_wrong_password: Mutex::default(),
        }
    }

    pub fn note_gone(&self) {
        self.is_gone.cancel();
    }

    /// What needs no waiting goes ahead even so, as all other work of a request does.
    pub(super) async fn unless_gone<T>(&self, waiting: impl Future<Output = T>) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            outcome = waiting => Ok(outcome),
            () = self.is_gone.cancelled() => Err(Refusal::ClientGone),
        }
    }

    pub(super) fn note_refusal(&self, refusal: &Refusal) {
        *lock(&self.refusal) = Some(refusal.clone());
    }

    pub fn take_refusal(&self) -> Option<Refusal> {
        lock(&self.refusal).take()
    }

    pub(super) fn was_last_wrong(&self, password: blake3::Hash) -> bool {
        *lock(&self.last_wrong_password) == Some(password)
    }

    pub(super) fn note_wrong(&self, password: blake3::Hash) {
        *lock(&self.last_wrong_password) = Some(password);
    }

    /// Each message of a WebSocket is a request of its own.
    pub fn begin_anew(&self) {
        lock(&self.last_wrong_password).take();
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TooManyWrong(_) => f.write_str("there have been too many wrong passwords; try again later"),
            Self::Overloaded(reason) => write!(f, "a password cannot be hashed, since {reason}"),
            Self::ClientGone => f.write_str("the client has gone while its password waited to be hashed"),
        }
    }
}
