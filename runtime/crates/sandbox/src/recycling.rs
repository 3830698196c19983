//! Memories and tables that are wiped and used again, and stacks that are used again, for instances that last one
//! request. Mapping new ones takes most of such a request's time.
//!
//! wasmtime's pooling allocator belongs to a whole engine, has a fixed size and refuses some components. So it has an
//! engine of its own, and an instance that finds no place there is made in the usual way.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wasmtime::{Enabled, PoolingAllocationConfig};

use super::engine::{Backend, engine_config};

const PLACES: u32 = 256;
const MOST_TABLES: u32 = 4;
const MOST_TABLE_ELEMENTS: usize = 1 << 20;
/// So much of a memory or a table is wiped by writing, and stays resident. The rest goes back to the system.
const KEPT_RESIDENT: usize = 128 << 10;

pub(super) struct Recycler {
    pub backend: Backend,
    pub places: Places,
}

#[derive(Clone)]
pub(super) struct Places(Arc<Semaphore>);

/// It must outlast the instance's store.
pub(super) type Place = OwnedSemaphorePermit;

impl Recycler {
    pub fn new() -> wasmtime::Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        // A component that needs more is refused as it is loaded, so one that has a place never runs short.
        pool.max_memories_per_component(1)
            .total_memories(PLACES)
            .max_tables_per_module(MOST_TABLES)
            .max_tables_per_component(MOST_TABLES)
            .total_tables(PLACES * MOST_TABLES)
            .total_stacks(PLACES)
            .total_component_instances(PLACES)
            .total_core_instances(u32::MAX)
            .table_elements(MOST_TABLE_ELEMENTS)
            .linear_memory_keep_resident(KEPT_RESIDENT)
            .table_keep_resident(KEPT_RESIDENT)
            .pagemap_scan(Enabled::Auto);
        Ok(Self {
            backend: Backend::new(engine_config(false).allocation_strategy(pool), false)?,
            places: Places(Arc::new(Semaphore::new(PLACES as usize))),
        })
    }
}

impl Places {
    pub fn take(&self) -> Option<Place> {
        self.0.clone().try_acquire_owned().ok()
    }
}
