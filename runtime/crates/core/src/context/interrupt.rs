//! A request from outside to end the application, which may come while it is still starting.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

#[derive(Default)]
pub struct Interrupt {
    is_requested: watch::Sender<bool>,
    is_armed: AtomicBool,
}

impl Interrupt {
    pub fn request(&self) {
        self.is_requested.send_replace(true);
    }

    /// Whether there is anything to close: a bean that has been created, or a server.
    pub fn is_armed(&self) -> bool {
        self.is_armed.load(Ordering::SeqCst)
    }

    pub fn is_requested(&self) -> bool {
        *self.is_requested.borrow()
    }

    /// Waits until the end is requested.
    pub async fn requested(&self) {
        let mut receiver = self.is_requested.subscribe();
        _ = receiver.wait_for(|is_requested| *is_requested).await;
    }

    /// Records that there is something to close, so that an interrupt has to shut down in order.
    pub fn arm(&self) {
        self.is_armed.store(true, Ordering::SeqCst);
    }
}
