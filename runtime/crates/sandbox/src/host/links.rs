//! Restricts the symbolic links that a guest may create.
//!
//! wasmtime keeps a guest from following a link out of its folder, but lets it create one. The host would follow that, as
//! when it opens a granted folder that lies inside another.

use std::path::{Component, Path};

use wasmtime::Result;
use wasmtime::component::{Linker, Resource};
use wasmtime_wasi::filesystem::{Descriptor, WasiFilesystem, WasiFilesystemView};
use wasmtime_wasi::p3::bindings::filesystem::types::{ErrorCode, HostDescriptorWithStore};

use crate::state::State;

/// Returns whether a link may have this target, and logs a denial. Only a link that never leads upwards stays inside the
/// folder wherever the guest moves it.
pub(crate) fn check_link_target(bean: &str, target: &str) -> bool {
    let mut parts = Path::new(target).components();
    let leads_down = parts.all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    if !leads_down {
        tracing::warn!(bean, "Denied a link: its target must be a relative path without `..`");
    }
    leads_down
}

pub(super) fn add_wasi_0_3_to_linker(linker: &mut Linker<State>) -> Result<()> {
    linker.instance("wasi:filesystem/types@0.3.0")?.func_wrap_concurrent(
        "[method]descriptor.symlink-at",
        |accessor, (folder, target, path): (Resource<Descriptor>, String, String)| {
            Box::pin(async move {
                if !accessor.with(|mut access| check_link_target(&access.data_mut().bean, &target)) {
                    return Ok((Err(ErrorCode::NotPermitted),));
                }
                let files = accessor.with_getter::<WasiFilesystem>(State::filesystem);
                match WasiFilesystem::symlink_at(&files, folder, target, path).await {
                    Ok(()) => Ok((Ok(()),)),
                    Err(error) => Ok((Err(error.downcast()?),)),
                }
            })
        },
    )
}
