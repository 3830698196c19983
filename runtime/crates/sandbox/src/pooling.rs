//! Reuses memories, tables and stacks for instances that last one request. Mapping new ones would take most of such a
//! request's time. Memories and tables are wiped between instances.
//!
//! wasmtime's pooling allocator belongs to a whole engine, has a fixed size and refuses some components. So it has an
//! engine of its own, and an instance that finds the pool full is allocated on demand instead.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use wasmtime::{Enabled, PoolingAllocationConfig};

use super::engine::{Backend, engine_config};

const POOL_SIZE: u32 = 256;
const MAX_TABLES: u32 = 4;
const MAX_TABLE_ELEMENTS: usize = 1 << 20;
/// This much of a memory or a table is wiped by writing, and stays resident. The rest is returned to the system.
const KEEP_RESIDENT_BYTES: usize = 128 << 10;

pub(super) struct PoolingEngine {
    pub backend: Backend,
    pub permits: PoolPermits,
}

#[derive(Clone)]
pub(super) struct PoolPermits(Arc<Semaphore>);

/// It must outlive the instance's store.
pub(super) type PoolPermit = OwnedSemaphorePermit;

impl PoolingEngine {
    pub fn new() -> wasmtime::Result<Self> {
        let mut pool = PoolingAllocationConfig::new();
        // A component that needs more is refused as it is loaded, so an instance with a permit always finds its slots.
        pool.max_memories_per_component(1)
            .total_memories(POOL_SIZE)
            .max_tables_per_module(MAX_TABLES)
            .max_tables_per_component(MAX_TABLES)
            .total_tables(POOL_SIZE * MAX_TABLES)
            .total_stacks(POOL_SIZE)
            .total_component_instances(POOL_SIZE)
            .total_core_instances(u32::MAX)
            .table_elements(MAX_TABLE_ELEMENTS)
            .linear_memory_keep_resident(KEEP_RESIDENT_BYTES)
            .table_keep_resident(KEEP_RESIDENT_BYTES)
            .pagemap_scan(Enabled::Auto);
        Ok(Self {
            backend: Backend::new(engine_config(false).allocation_strategy(pool), false)?,
            permits: PoolPermits(Arc::new(Semaphore::new(POOL_SIZE as usize))),
        })
    }
}

impl PoolPermits {
    pub fn try_acquire(&self) -> Option<PoolPermit> {
        self.0.clone().try_acquire_owned().ok()
    }
}
