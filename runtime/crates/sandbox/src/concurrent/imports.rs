//! Forwards imports that are async or pass streams.

use std::sync::Arc;

use wasmtime::component::{LinkerInstance, Val};
use wasmtime::{AsContextMut, Result, StoreContextMut};

use crate::state::{State, import_handler};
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
            // The call starts here, while the calling guest task is still the current one.
            let call = accessor.with(|mut access| start_call(&mut access.as_context_mut(), id, &signature, arguments));
            Box::pin(async move {
                let values = call?.await?;
                accessor.with(|mut access| finish_call(&mut access.as_context_mut(), &signature, values, results))
            })
        });
    }
    linker.func_new_async(name, move |mut store, _, arguments, results| {
        let signature = signature.clone();
        Box::new(async move {
            let values = start_call(&mut store, id, &signature, arguments)?.await?;
            finish_call(&mut store, &signature, values, results)
        })
    })
}

fn start_call(
    store: &mut StoreContextMut<'_, State>,
    id: FunctionId,
    signature: &Signature,
    arguments: &[Val],
) -> Result<BoxFuture<'static, Result<Values>>> {
    let arguments = Values::from_vals(&signature.params, arguments, store)?;
    if !store.data().policy.memory.is_limited() {
        return Ok(Box::pin(import_handler(store)?.call_import(id, arguments)));
    }
    // wasmtime keeps its own form of the arguments until the call ends, and fuel has bounded that.
    let expanded = arguments.size().saturating_mul(size_of::<Val>());
    let charge = store.data().policy.charge_memory(expanded.min(store.hostcall_fuel()))?;
    let call = import_handler(store)?.call_import(id, arguments);
    Ok(Box::pin(async move {
        let _charge = charge;
        call.await
    }))
}

fn finish_call(
    store: &mut StoreContextMut<'_, State>,
    signature: &Signature,
    values: Values,
    results: &mut [Val],
) -> Result<()> {
    let (values, _charge) = values.into_vals(signature.results(), store)?;
    for (result, value) in results.iter_mut().zip(values) {
        *result = value;
    }
    Ok(())
}
