//! A request from outside to end the application, which may come while it is still starting.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::watch;

#[derive(Default)]
pub struct Interrupt {
    is_requested: watch::Sender<bool>,
    has_instances: AtomicBool,
}

impl Interrupt {
    pub fn request(&self) {
        self.is_requested.send_replace(true);
    }

    /// Whether there is anything to close: a bean that has been made, or a server.
    pub fn is_armed(&self) -> bool {
        self.has_instances.load(Ordering::SeqCst)
    }

    pub fn is_requested(&self) -> bool {
        *self.is_requested.borrow()
    }

    pub async fn requested(&self) {
        _ = self
            .is_requested
            .subscribe()
            .wait_for(|is_requested| *is_requested)
            .await;
    }

    /// From now on the application must be closed in order.
    pub fn arm(&self) {
        self.has_instances.store(true, Ordering::SeqCst);
    }
}
