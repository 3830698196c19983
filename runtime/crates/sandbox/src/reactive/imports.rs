//! Imports that are async or carry streams.

use std::sync::Arc;

use wasmtime::component::{LinkerInstance, Val};
use wasmtime::{AsContextMut, Result, StoreContextMut};

use crate::state::{State, outside};
use crate::{BoxFuture, FunctionId, Signature, Values};

pub(crate) fn forward(
    linker: &mut LinkerInstance<'_, State>,
    name: &str,
    id: FunctionId,
    signature: &Signature,
) -> Result<()> {
    let signature = Arc::new(signature.clone());
    if signature.is_async {
        return linker.func_new_concurrent(name, move |accessor, _, arguments, results| {
            let signature = signature.clone();
            // Now, while the guest task that calls is still the current one.
            let call = accessor.with(|mut access| begin(&mut access.as_context_mut(), id, &signature, arguments));
            Box::pin(async move {
                let values = call?.await?;
                accessor.with(|mut access| end(&mut access.as_context_mut(), &signature, values, results))
            })
        });
    }
    linker.func_new_async(name, move |mut store, _, arguments, results| {
        let signature = signature.clone();
        Box::new(async move {
            let values = begin(&mut store, id, &signature, arguments)?.await?;
            end(&mut store, &signature, values, results)
        })
    })
}

fn begin(
    store: &mut StoreContextMut<'_, State>,
    id: FunctionId,
    signature: &Signature,
    arguments: &[Val],
) -> Result<BoxFuture<'static, Result<Values>>> {
    let arguments = Values::of_vals(&signature.params, arguments, store)?;
    let Some(tenancy) = store.data().tenancy() else {
        return Ok(outside(store)?.call_import(id, arguments));
    };
    // wasmtime keeps its own form of the arguments until the call ends, and fuel has bounded that.
    let expanded = arguments.size().saturating_mul(size_of::<Val>());
    let charge = tenancy.memory.charge(expanded.min(store.hostcall_fuel()) as u64)?;
    let call = outside(store)?.call_import(id, arguments);
    Ok(Box::pin(async move { (call.await, charge).0 }))
}

fn end(
    store: &mut StoreContextMut<'_, State>,
    signature: &Signature,
    values: Values,
    results: &mut [Val],
) -> Result<()> {
    results
        .iter_mut()
        .zip(values.into_vals(signature.results(), store)?.0)
        .for_each(|(result, value)| *result = value);
    Ok(())
}
