//! Keeps calls from each waiting for a server that has stopped answering.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use wasmboot_core::context::lock;

/// A server that refuses at once needs no breaker, and is found the moment that it is back.
const SLOW: Duration = Duration::from_millis(500);

/// After a slow failure one attempt runs at a time, and the others fail as that one did.
pub struct Breaker<E> {
    failure: Mutex<Option<E>>,
    trial: tokio::sync::Mutex<()>,
}

impl<E> Default for Breaker<E> {
    fn default() -> Self {
        Self {
            failure: Mutex::default(),
            trial: tokio::sync::Mutex::default(),
        }
    }
}

impl<E: Clone> Breaker<E> {
    pub async fn attempt<T>(&self, connect: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let failure = lock(&self.failure).clone();
        let _trial = failure
            .map(|failure| self.trial.try_lock().map_err(|_| failure))
            .transpose()?;
        let (began, outcome) = (Instant::now(), connect.await);
        *lock(&self.failure) = outcome.as_ref().err().filter(|_| began.elapsed() > SLOW).cloned();
        outcome
    }
}
