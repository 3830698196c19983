//! Many tenants in one process, some of which misbehave.

mod compiling;
mod context;
mod deployment;
mod example;
mod grants;
mod guests;
mod life_cycle;
mod manifests;
mod platform;
mod routing;
mod sharing;
mod speaker;
mod storage;

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules = [
        compiling::trials,
        context::trials,
        deployment::trials,
        example::trials,
        grants::trials,
        guests::trials,
        life_cycle::trials,
        manifests::trials,
        routing::trials,
        sharing::trials,
        storage::trials,
    ];
    modules.iter().flat_map(|trials| trials()).collect()
}
