//! SIGTERM and Ctrl-C: the first starts a graceful shutdown, and a second exits at once.

use std::io;
use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::context::Interrupt;
use wasmboot_config::policy::Policy;

/// The watcher has a thread and a runtime of its own, so that it works however busy or blocked the application's are.
pub fn watch_signals(interrupt: Arc<Interrupt>) -> io::Result<()> {
    let (sender, is_watching) = std::sync::mpsc::channel();
    Policy::process().spawn_thread("signals", move || {
        let opened = tokio::runtime::Builder::new_current_thread().enable_io().build();
        let watching = opened.and_then(|runtime| {
            runtime.block_on(async {
                let signals = Signals::new()?;
                _ = sender.send(Ok(()));
                watch(signals, &interrupt).await;
                Ok(())
            })
        });
        _ = sender.send(watching);
    })?;
    is_watching.recv().map_err(io::Error::other)?
}

async fn watch(mut signals: Signals, interrupt: &Interrupt) {
    let first = signals.next().await;
    // This comes before the request to stop, or the command might end by itself first, with another exit code.
    if !interrupt.is_armed() {
        exit(first);
    }
    tracing::info!("Shutting down; a second signal ends at once");
    interrupt.request();
    exit(signals.next().await);
}

/// Exits with the code that a shell reports for a process that the signal killed.
fn exit(signal: i32) -> ! {
    std::process::exit(128 + signal)
}

struct Signals {
    interrupt: Signal,
    terminate: Signal,
}

impl Signals {
    fn new() -> io::Result<Self> {
        Ok(Self {
            interrupt: signal(SignalKind::interrupt())?,
            terminate: signal(SignalKind::terminate())?,
        })
    }

    /// Returns the number of the next signal.
    async fn next(&mut self) -> i32 {
        let kind = tokio::select! {
            _ = self.interrupt.recv() => SignalKind::interrupt(),
            _ = self.terminate.recv() => SignalKind::terminate(),
        };
        kind.as_raw_value()
    }
}
