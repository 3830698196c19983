//! SIGTERM and Ctrl-C: the first closes the application in order, and a second ends it at once.

use std::io;
use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::context::Interrupt;

pub fn watch_signals(interrupt: Arc<Interrupt>) -> io::Result<()> {
    let mut signals = Signals::new()?;
    wasmboot_config::policy::Policy::process().spawn(async move {
        let first = signals.next().await;
        // This comes before the request to stop, or the command might end by itself first, with another exit code.
        if !interrupt.is_armed() {
            exit(first);
        }
        tracing::info!("Shutting down; a second signal ends at once");
        interrupt.request();
        exit(signals.next().await);
    });
    Ok(())
}

/// Exits with the code that a shell reports for a process that the signal killed.
fn exit(signal: i32) -> ! {
    std::process::exit(128 + signal)
}

struct Signals([Signal; 2]);

impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self([
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ]))
    }

    async fn next(&mut self) -> i32 {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => 2,
            _ = terminate.recv() => 15,
        }
    }
}
