//! `wasi:config/store`.

use wasmtime::Result;
use wasmtime::component::{ComponentType, Linker, LinkerInstance, Lower};

use crate::state::State;

/// The same interface under each name that it has had, the latest first. A pre-release fits only itself.
pub(super) const NAMES: [&str; 3] = [
    "wasi:config/store@0.2.0-rc.1",
    "wasi:config/store@0.2.0-draft-2024-09-27",
    "wasi:config/store@0.2.0-draft",
];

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
    NAMES.iter().try_for_each(|name| define(linker.instance(name)?))
}

fn define(mut interface: LinkerInstance<'_, State>) -> Result<()> {
    interface.func_wrap("get", |store, (key,): (String,)| {
        // Parsing a key costs far more memory than the key itself, and no real one is this long.
        let value = (key.len() <= 4096).then(|| store.data().config.get(&key)).flatten();
        Ok((Ok::<_, Error>(value),))
    })?;
    interface.func_wrap("get-all", |store, (): ()| {
        Ok((Ok::<Vec<_>, Error>(store.data().config.entries().cloned().collect()),))
    })
}
