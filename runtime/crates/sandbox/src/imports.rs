//! Forwards a guest's imports to the handler of its running call.
//!
//! wasmtime wants a boxed future for each call of an import, which it polls on the guest's stack. A box of nothing needs
//! no allocation, so the future that it gets is empty, and finds the real one in a thread-local. That holds it only while
//! the guest's stack is being entered or left. In between, the [`GuestFuture`] around the guest keeps it.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

use wasmtime::component::{LinkerInstance, Resource, ResourceAny, ResourceType};
use wasmtime::{AsContextMut, Result, StoreContextMut, format_err};

use super::state::{State, import_handler};
use super::types::Layout;
use super::values::{BorrowedProxies, Image, Lifted, Lowered, attach, detach, without_handles};
use super::{FunctionId, RecycledFuture, ResourceProxy, Signature, SpareFutures, Values, World, concurrent};

/// A handler's work for one call of an import.
pub type ImportFuture = RecycledFuture<Result<Values>>;

type HostFuture<'a, const RESULTS: usize> = Box<dyn Future<Output = Result<Lowered<RESULTS>>> + Send + 'a>;

thread_local! {
    static SPARE_FUTURES: SpareFutures<Result<Values>> = const { SpareFutures::empty() };
    static CURRENT_IMPORT: Cell<Option<ImportFuture>> = const { Cell::new(None) };
}

/// Boxes the future that answers an import.
#[inline(always)]
pub fn import_future<F>(make: impl FnOnce() -> F) -> ImportFuture
where
    F: Future<Output = Result<Values>> + Send + 'static,
{
    RecycledFuture::new(&SPARE_FUTURES, make)
}

/// Defines the functions and resources of the import at `index`.
pub(super) fn forward_port(mut linker: LinkerInstance<'_, State>, world: &World, index: usize) -> Result<()> {
    let port = &world.imports[index];
    for name in &port.resources {
        linker.resource_async(name, ResourceType::host::<ResourceProxy>(), |mut store, entry| {
            Box::new(async move {
                let proxy = store
                    .data_mut()
                    .table
                    .delete(Resource::<ResourceProxy>::new_own(entry))?;
                import_handler(&mut store)?.drop_handle(proxy).await;
                Ok(())
            })
        })?;
    }
    for (function, (name, signature)) in port.functions.iter().enumerate() {
        let returns_handles = signature.results().iter().any(|result| !result.handles().is_empty());
        let import = Import {
            id: FunctionId { port: index, function },
            needs_own_future: returns_handles || world.is_concurrent,
        };
        forward_function(&mut linker, name, import, signature)?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
struct Import {
    id: FunctionId,
    /// Handles in a result need the store, and a WASI 0.3 guest has several stacks.
    needs_own_future: bool,
}

/// wasmtime needs the number of core values at compile time, so there is one host function type for each number.
fn forward_function(
    linker: &mut LinkerInstance<'_, State>,
    name: &str,
    import: Import,
    signature: &Signature,
) -> Result<()> {
    if signature.is_concurrent() {
        return concurrent::forward(linker, name, import.id, signature);
    }
    macro_rules! by_count {
        ($($count:literal)*) => {
            match (Layout::of_tuple(&signature.params).flat, signature.result.is_some()) {
                $(($count, false) => forward::<$count, 0>(linker, name, import),
                ($count, true) => forward::<$count, 1>(linker, name, import),)*
                // More than 16 are passed in memory.
                (_, false) => forward::<0, 0>(linker, name, import),
                (_, true) => forward::<0, 1>(linker, name, import),
            }
        };
    }
    by_count!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16)
}

fn forward<const PARAMS: usize, const RESULTS: usize>(
    linker: &mut LinkerInstance<'_, State>,
    name: &str,
    import: Import,
) -> Result<()> {
    linker.func_wrap_async(name, move |store, arguments: Lifted<PARAMS>| {
        start_call::<RESULTS>(store, import, arguments.0)
    })
}

#[inline(never)]
fn start_call<const RESULTS: usize>(
    mut store: StoreContextMut<'_, State>,
    import: Import,
    arguments: Image<ResourceAny>,
) -> HostFuture<'_, RESULTS> {
    let call = detach(&mut store, arguments)
        .and_then(|arguments| Ok(import_handler(&mut store)?.call_import(import.id, arguments)));
    match call {
        Ok(call) if !import.needs_own_future => {
            replace_current(Some(call));
            Box::new(CurrentImport)
        }
        call => Box::new(async move {
            let results = call?.await?;
            // Results cannot hold borrows, so there are no proxies to remove afterwards.
            attach(&mut store.as_context_mut(), results, &mut BorrowedProxies::default()).map(Lowered::new)
        }),
    }
}

/// Not inlined, because a guest's stack may have moved to another thread since the previous call.
#[inline(never)]
fn replace_current(call: Option<ImportFuture>) -> Option<ImportFuture> {
    CURRENT_IMPORT.try_with(|current| current.replace(call)).ok()?
}

/// Polls and drops the future in `CURRENT_IMPORT`.
struct CurrentImport<const RESULTS: usize>;

impl<const RESULTS: usize> Future for CurrentImport<RESULTS> {
    type Output = Result<Lowered<RESULTS>>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(mut call) = replace_current(None) else {
            return Poll::Ready(Err(format_err!("no call of an import is running")));
        };
        let outcome = Pin::new(&mut call).poll(context);
        if outcome.is_pending() {
            replace_current(Some(call));
        }
        outcome.map(|results| without_handles(results?).map(Lowered::new))
    }
}

impl<const RESULTS: usize> Drop for CurrentImport<RESULTS> {
    fn drop(&mut self) {
        replace_current(None);
    }
}

/// Wraps every future that runs the code of a WASI 0.2 guest.
#[must_use]
pub(super) struct GuestFuture<'a, F> {
    guest: Pin<&'a mut F>,
    /// The import that the guest is waiting for.
    import: Option<ImportFuture>,
}

impl<'a, F> GuestFuture<'a, F> {
    #[inline]
    pub(super) fn new(guest: Pin<&'a mut F>) -> Self {
        Self { guest, import: None }
    }
}

impl<F> Drop for GuestFuture<'_, F> {
    /// The guest's future is dropped next, and drops the import on its own stack. So a long chain of calls overflows none.
    #[inline]
    fn drop(&mut self) {
        if self.import.is_some() {
            replace_current(self.import.take());
        }
    }
}

impl<F: Future> Future for GuestFuture<'_, F> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.get_mut();
        if let Some(import) = this.import.take() {
            replace_current(Some(import));
        }
        let outcome = this.guest.as_mut().poll(context);
        if outcome.is_pending() {
            this.import = replace_current(None);
        }
        outcome
    }
}
