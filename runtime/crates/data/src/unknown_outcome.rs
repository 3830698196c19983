//! Marks a write that continues when its caller is cancelled, or whose reply may be lost.

use wasmboot_core::context::{CallEvent, Caller};

/// Unless it is settled before it is dropped, `retry` does not repeat the call.
pub(super) struct UnknownOutcome<'a>(Option<&'a Caller>);

impl<'a> UnknownOutcome<'a> {
    pub fn of(caller: &'a Caller) -> Self {
        Self(Some(caller))
    }

    pub fn settle(mut self) {
        self.0 = None;
    }
}

impl Drop for UnknownOutcome<'_> {
    fn drop(&mut self) {
        if let Some(caller) = self.0 {
            caller.record(CallEvent::MayHaveCommitted);
        }
    }
}
