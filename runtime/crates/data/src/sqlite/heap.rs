//! Counts what SQLite allocates for a metered connection, and refuses what exceeds the quota. SQLite's own heap limit
//! is for the whole process, so its allocator is wrapped.
//!
//! SQLite treats a failed allocation as an error of the statement. So the allocator also stops a statement that
//! recurses too deeply, or one that is cancelled where SQLite would not call the progress handler.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use rusqlite::ffi;

use super::CallbackState;
use wasmboot_config::policy::{Charge, QuotaExceeded};

/// Memory is charged to the quota in steps of this size.
const STEP: u64 = 32 << 10;
/// This is a quarter of a thread's stack, since later passes over the same tree may need more.
const MAX_STACK_BYTES: usize = 512 << 10;

/// SQLite's own allocator, which does the work.
struct Inner {
    malloc: unsafe extern "C" fn(c_int) -> *mut c_void,
    free: unsafe extern "C" fn(*mut c_void),
    realloc: unsafe extern "C" fn(*mut c_void, c_int) -> *mut c_void,
    size: unsafe extern "C" fn(*mut c_void) -> c_int,
}

static INNER: OnceLock<Inner> = OnceLock::new();

thread_local! {
    /// The meter of the connection that this thread is working on. Connections share no pages, so each frees only its
    /// own.
    static METER: RefCell<Option<Meter>> = const { RefCell::new(None) };
}

#[derive(Clone, Copy)]
pub(super) enum Refusal {
    Memory(QuotaExceeded),
    Stack,
}

/// What one connection has allocated.
pub(super) struct Heap(Option<Meter>);

struct Meter {
    bytes: u64,
    charged: u64,
    charge: Charge,
    state: Arc<CallbackState>,
    stack_base: usize,
    may_refuse: bool,
    refusal: Option<Refusal>,
}

/// Installs the allocator, and returns whether that worked. It fails if an embedder has used SQLite first.
pub(super) fn install() -> bool {
    static IS_ON: OnceLock<bool> = OnceLock::new();
    let install = || {
        // SAFETY: all its fields are optional functions or a raw pointer, for which zero is valid.
        let mut methods: ffi::sqlite3_mem_methods = unsafe { std::mem::zeroed() };
        // SAFETY: the option takes a pointer to this type. Every connection is opened after this, so no other thread of
        // ours is in SQLite, and once SQLite is initialised the call only returns an error.
        unsafe { ffi::sqlite3_config(ffi::SQLITE_CONFIG_GETMALLOC, &raw mut methods) };
        let inner = Inner {
            malloc: methods.xMalloc?,
            free: methods.xFree?,
            realloc: methods.xRealloc?,
            size: methods.xSize?,
        };
        INNER.set(inner).ok()?;
        methods.xMalloc = Some(malloc);
        methods.xFree = Some(free);
        methods.xRealloc = Some(realloc);
        // SAFETY: as above; SQLite copies the structure. Initialising here keeps its globals off a tenant's meter.
        let is_on = unsafe {
            // SQLite's own statistics, which nothing here reads, take one lock for all threads at each allocation.
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_MEMSTATUS, 0);
            ffi::sqlite3_config(ffi::SQLITE_CONFIG_MALLOC, &raw const methods) == ffi::SQLITE_OK
                && ffi::sqlite3_initialize() == ffi::SQLITE_OK
        };
        is_on.then_some(())
    };
    *IS_ON.get_or_init(|| install().is_some())
}

impl Heap {
    pub fn new(charge: Charge, state: Arc<CallbackState>) -> Self {
        Self(Some(Meter {
            bytes: 0,
            charged: 0,
            charge,
            state,
            stack_base: 0,
            may_refuse: true,
            refusal: None,
        }))
    }

    /// Counts what `work` allocates and frees. Also returns why an allocation was refused, if one was.
    pub fn count<T>(&mut self, work: impl FnOnce() -> T) -> (T, Option<Refusal>) {
        /// Removes the meter from the thread, also after a panic.
        struct MeterGuard<'a>(&'a mut Heap);

        impl Drop for MeterGuard<'_> {
            fn drop(&mut self) {
                self.0.0 = METER.take();
            }
        }

        METER.set(self.0.take().map(|meter| Meter {
            stack_base: stack_position(),
            may_refuse: true,
            ..meter
        }));
        let checked_out = MeterGuard(self);
        let outcome = work();
        drop(checked_out);
        (outcome, self.0.as_mut().and_then(|meter| meter.refusal.take()))
    }
}

/// Runs `read` without refusing allocations, because rusqlite panics if one fails while it reads a value or a name.
/// They are still counted.
pub(super) fn without_refusals<T>(read: impl FnOnce() -> T) -> T {
    let could_refuse = with_meter(|meter| std::mem::replace(&mut meter.may_refuse, false));
    let outcome = read();
    if could_refuse == Some(true) {
        with_meter(|meter| meter.may_refuse = true);
    }
    outcome
}

fn with_meter<T>(work: impl FnOnce(&mut Meter) -> T) -> Option<T> {
    METER
        .try_with(|meter| meter.try_borrow_mut().ok()?.as_mut().map(work))
        .ok()?
}

#[inline(never)]
fn stack_position() -> usize {
    let marker = 0_u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

impl Meter {
    fn allows(&mut self, more: c_int) -> bool {
        if !self.may_refuse {
            return true;
        }
        if self.stack_base.abs_diff(stack_position()) > MAX_STACK_BYTES {
            self.refusal = Some(Refusal::Stack);
            return false;
        }
        let wanted = self.bytes.saturating_add_signed(more.into()).next_multiple_of(STEP);
        if wanted > self.charged {
            if let Err(exceeded) = self.charge.grow(wanted - self.charged) {
                self.refusal = Some(Refusal::Memory(exceeded));
                return false;
            }
            self.charged = wanted;
        }
        !self.state.is_closing.load(Ordering::Relaxed)
    }

    fn add(&mut self, bytes: c_int) {
        self.bytes = self.bytes.saturating_add_signed(bytes.into());
        if self.bytes > self.charged || self.bytes + 2 * STEP < self.charged {
            self.charged = self.bytes.next_multiple_of(STEP);
            self.charge.set(self.charged);
        }
    }
}

/// Makes a block of `size` bytes out of `old`, which may be null.
///
/// # Safety
///
/// `old` is null or a live block of the inner allocator's.
unsafe fn resize(old: *mut c_void, size: c_int) -> *mut c_void {
    let Some(inner) = INNER.get() else {
        return std::ptr::null_mut();
    };
    // SAFETY: the block is live, by this function's contract or because it has just been made.
    let size_of = |block: *mut c_void| {
        if block.is_null() {
            0
        } else {
            unsafe { (inner.size)(block) }
        }
    };
    // SAFETY: these are the arguments that SQLite would have given the inner allocator itself.
    let allocate = || unsafe {
        if old.is_null() {
            (inner.malloc)(size)
        } else {
            (inner.realloc)(old, size)
        }
    };
    let counted = with_meter(|meter| {
        let before = size_of(old);
        let block = if meter.allows(size - before) {
            allocate()
        } else {
            std::ptr::null_mut()
        };
        meter.add(if block.is_null() { 0 } else { size_of(block) - before });
        block
    });
    counted.unwrap_or_else(allocate)
}

unsafe extern "C" fn malloc(size: c_int) -> *mut c_void {
    // SAFETY: null is allowed.
    unsafe { resize(std::ptr::null_mut(), size) }
}

unsafe extern "C" fn realloc(block: *mut c_void, size: c_int) -> *mut c_void {
    // SAFETY: SQLite passes only live blocks, and all of them come from the inner allocator.
    unsafe { resize(block, size) }
}

unsafe extern "C" fn free(block: *mut c_void) {
    let Some(inner) = INNER.get() else { return };
    // SAFETY: SQLite passes only live blocks, never null, and all of them come from the inner allocator.
    unsafe {
        with_meter(|meter| meter.add(-(inner.size)(block)));
        (inner.free)(block);
    }
}
