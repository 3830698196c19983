//! Implements `wasi:config/store`.

use wasmtime::Result;
use wasmtime::component::{ComponentType, Linker, LinkerInstance, Lower};

use crate::state::State;

/// Every published version of the interface, the latest first. A pre-release is compatible only with itself.
pub(super) const NAMES: [&str; 3] = [
    "wasi:config/store@0.2.0-rc.1",
    "wasi:config/store@0.2.0-draft-2024-09-27",
    "wasi:config/store@0.2.0-draft",
];

/// Parsing a key costs far more memory than the key itself, and no real key is this long.
const MAX_KEY_BYTES: usize = 4096;

#[derive(ComponentType, Lower)]
#[component(variant)]
#[expect(dead_code, reason = "the values were resolved at start, so reading them cannot fail")]
enum Error {
    #[component(name = "upstream")]
    Upstream(String),
    #[component(name = "io")]
    Io(String),
}

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    for name in NAMES {
        define(linker.instance(name)?)?;
    }
    Ok(())
}

fn define(mut interface: LinkerInstance<'_, State>) -> Result<()> {
    interface.func_wrap("get", |store, (key,): (String,)| {
        let value = if key.len() <= MAX_KEY_BYTES {
            store.data().config.get(&key)
        } else {
            None
        };
        Ok((Ok::<_, Error>(value),))
    })?;
    interface.func_wrap("get-all", |store, (): ()| {
        Ok((Ok::<Vec<_>, Error>(store.data().config.entries().cloned().collect()),))
    })
}
