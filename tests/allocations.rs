//! Counts the allocations of a request and of a call between beans. Unlike a time, a count is the same on every machine.
//!
//! The allocator serves the whole test program, and counts only on the threads of the runtimes that are made here.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{BufReader, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::runtime::Runtime;

use crate::support::{App, connect, read_response};

crate::trials![
    a_routed_request_makes_at_most_ten_allocations,
    a_small_call_between_beans_makes_at_most_one_allocation,
];

struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

thread_local! {
    static COUNTER: Cell<Option<&'static AtomicUsize>> = const { Cell::new(None) };
}

fn count_allocation() {
    if let Some(counter) = COUNTER.get() {
        counter.fetch_add(1, Ordering::Relaxed);
    }
}

// SAFETY: Each method passes its arguments on to the system's allocator, whose contract is the same. Counting allocates
// nothing, since the thread-local has a constant initial value and no destructor.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count_allocation();
        // SAFETY: See the implementation's comment.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count_allocation();
        // SAFETY: See the implementation's comment.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count_allocation();
        // SAFETY: See the implementation's comment.
        unsafe { System.realloc(pointer, layout, size) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: See the implementation's comment.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// A runtime with one worker, whose threads count their allocations.
struct CountedRuntime {
    runtime: Runtime,
    counter: &'static AtomicUsize,
}

impl CountedRuntime {
    fn new() -> Self {
        let counter = &*Box::leak(Box::default());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .on_thread_start(move || COUNTER.set(Some(counter)))
            .enable_all()
            .build()
            .unwrap();
        Self { runtime, counter }
    }

    /// Returns the median of many runs. The first ones fill pools, and in a few a guest yields at the end of its time slice.
    fn allocations_of(&self, mut work: impl FnMut()) -> usize {
        let run = |_| {
            let before = self.counter.load(Ordering::Relaxed);
            work();
            self.counter.load(Ordering::Relaxed) - before
        };
        let mut counts: Vec<usize> = (0..301).map(run).collect();
        counts.sort_unstable();
        counts[counts.len() / 2]
    }
}

const GREETER: &str = r#"(component
  (core module $module
    (memory (export "memory") 1)
    (data (i32.const 0) "\08\00\00\00\0d\00\00\00Hello, world!")
    (func (export "greet") (result i32) i32.const 0))
  (core instance $core (instantiate $module))
  (func (export "greet") (result string) (canon lift (core func $core "greet") (memory (core memory $core "memory")))))"#;

const ADDER: &str = r#"(component
  (core module $module
    (func (export "add") (param i32 i32) (result i32) (i32.add (local.get 0) (local.get 1))))
  (core instance $core (instantiate $module))
  (func $add (param "first" u32) (param "second" u32) (result u32) (canon lift (core func $core "add")))
  (instance $adder (export "add" (func $add)))
  (export "test:numbers/adder" (instance $adder)))"#;

/// Its function counts up to its argument, with one call of the adder for each step.
const COUNTER_BEAN: &str = r#"(component
  (import "test:numbers/adder" (instance $adder
    (export "add" (func (param "first" u32) (param "second" u32) (result u32)))))
  (core func $add (canon lower (func $adder "add")))
  (core module $module
    (import "adder" "add" (func $add (param i32 i32) (result i32)))
    (func (export "count") (param $end i32) (result i32) (local $sum i32)
      (loop $again
        (local.set $sum (call $add (local.get $sum) (i32.const 1)))
        (br_if $again (i32.lt_u (local.get $sum) (local.get $end))))
      (local.get $sum)))
  (core instance $core (instantiate $module (with "adder" (instance (export "add" (func $add))))))
  (func (export "count") (param "end" u32) (result u32) (canon lift (core func $core "count"))))"#;

/// The count includes hyper's allocations and wasmtime's.
fn a_routed_request_makes_at_most_ten_allocations() {
    let app =
        App::new("[beans.greeter]\nsource = 'own/greet.wasm'\nscope = 'pooled'\nfunctions.greet.route = 'GET /hello'");
    app.write("own/greet.wasm", wat::parse_str(GREETER).unwrap());
    let counted = CountedRuntime::new();
    let application = counted.runtime.block_on(app.builder().start()).unwrap();

    let mut connection = BufReader::new(connect(application.address().unwrap()).unwrap());
    let allocations = counted.allocations_of(|| {
        let request = b"GET /hello HTTP/1.1\r\nhost: test\r\nuser-agent: test\r\naccept: */*\r\n\r\n";
        connection.get_mut().write_all(request).unwrap();
        assert_eq!(read_response(&mut connection).unwrap().text(), "Hello, world!");
    });
    assert!((1..=10).contains(&allocations), "{allocations} allocations");
    counted.runtime.block_on(application.close());
}

fn a_small_call_between_beans_makes_at_most_one_allocation() {
    const CALLS: u32 = 4;
    let app = App::new("beans.adder.source = 'own/add.wasm'\nbeans.counter.source = 'own/count.wasm'");
    app.write("own/add.wasm", wat::parse_str(ADDER).unwrap());
    app.write("own/count.wasm", wat::parse_str(COUNTER_BEAN).unwrap());
    let counted = CountedRuntime::new();
    let application = Arc::new(counted.runtime.block_on(app.builder().start()).unwrap());

    // The difference leaves out the call from the host.
    let [fewer, more] = [1, 1 + CALLS].map(|end| {
        counted.allocations_of(|| {
            let application = application.clone();
            let call = async move { application.call("counter", "count", &[end.into()]).await.unwrap() };
            assert_eq!(counted.runtime.block_on(counted.runtime.spawn(call)).unwrap(), end);
        })
    });
    assert!(fewer > 0, "the runtime's threads do not count");
    assert!(
        more - fewer <= CALLS as usize,
        "{} allocations in {CALLS} calls",
        more - fewer
    );
    counted.runtime.block_on(application.close());
}
