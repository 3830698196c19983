//! `wasi:config/store`.

use wasmtime::Result;
use wasmtime::component::{ComponentType, Linker, Lower};

use crate::sandbox::state::State;

pub(super) const NAME: &str = "wasi:config/store@0.2.0-rc.1";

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
    let mut interface = linker.instance(NAME)?;
    interface.func_wrap("get", |store, (key,): (String,)| {
        // Parsing a key costs far more memory than the key itself, and no real one is this long.
        let value = (key.len() <= 4096).then(|| store.data().config.get(&key)).flatten();
        Ok((Ok::<_, Error>(value),))
    })?;
    interface.func_wrap("get-all", |store, (): ()| {
        Ok((Ok::<Vec<_>, Error>(store.data().config.entries().cloned().collect()),))
    })
}
