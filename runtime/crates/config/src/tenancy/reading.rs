//! What a tenant's start reads and expands. It counts against its memory, and ends once the start is given up.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use super::{Charge, Tenancy, current};
use crate::diagnostics::Problem;

#[derive(Default)]
pub(super) struct Reading {
    charge: Mutex<Option<Charge>>,
    is_over: AtomicBool,
    is_given_up: AtomicBool,
}

/// Nothing is given back while the run lasts, so this counts only during its start.
pub fn charge_reading(bytes: usize) -> Result<(), Problem> {
    let Some(tenancy) = current().filter(|tenancy| !tenancy.reading.is_over.load(Ordering::Relaxed)) else {
        return Ok(());
    };
    if tenancy.reading.is_given_up.load(Ordering::Relaxed) {
        return Err(Problem::error("interrupted", "the start has been given up"));
    }
    let mut charge = tenancy.reading.charge.lock().unwrap_or_else(PoisonError::into_inner);
    let grown = charge
        .get_or_insert_with(|| tenancy.memory.empty_charge())
        .grow(bytes as u64);
    grown.map_err(|exceeded| {
        tenancy.give_up_reading();
        Problem::error("too-large", format!("its configuration is too large: {exceeded}"))
            .fix("have fewer properties, or shorter values")
    })
}

impl Tenancy {
    pub fn finish_reading(&self) {
        self.reading.is_over.store(true, Ordering::Relaxed);
    }

    pub fn give_up_reading(&self) {
        self.reading.is_given_up.store(true, Ordering::Relaxed);
    }

    pub fn has_given_up_reading(&self) -> bool {
        self.reading.is_given_up.load(Ordering::Relaxed)
    }
}
