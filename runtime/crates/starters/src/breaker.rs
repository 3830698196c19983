//! A circuit breaker for connection attempts, so that calls do not all wait for a server that has stopped answering.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Only a failure that takes longer than this opens the circuit. Quick refusals delay nobody, and without a breaker the
/// server is used again the moment it is back.
const SLOW_FAILURE: Duration = Duration::from_millis(500);

/// While the circuit is open, one attempt runs at a time, and the others fail at once with the latest error.
pub struct CircuitBreaker<E> {
    /// The error that opened the circuit, or `None` while it is closed.
    open_because: Mutex<Option<E>>,
    probe: tokio::sync::Mutex<()>,
}

impl<E> Default for CircuitBreaker<E> {
    fn default() -> Self {
        Self {
            open_because: Mutex::default(),
            probe: tokio::sync::Mutex::default(),
        }
    }
}

impl<E: Clone> CircuitBreaker<E> {
    pub async fn attempt<T>(&self, connect: impl Future<Output = Result<T, E>>) -> Result<T, E> {
        let open_because = self.open_because.lock().clone();
        let _probe = match open_because {
            Some(error) => Some(self.probe.try_lock().map_err(|_| error)?),
            None => None,
        };
        let started = Instant::now();
        let result = connect.await;
        *self.open_because.lock() = match &result {
            Err(error) if started.elapsed() > SLOW_FAILURE => Some(error.clone()),
            _ => None,
        };
        result
    }
}
