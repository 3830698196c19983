//! Many tenants in one process, some of which misbehave.

mod buffers;
mod clerks;
mod compiling;
mod context;
mod dashboard;
mod data;
mod deployment;
mod example;
mod fronts;
mod grants;
mod guests;
mod lifecycle;
mod lodgers;
mod logs;
mod manifests;
mod platform;
mod routing;
mod sharing;
mod speaker;
mod storage;
mod templates;

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules = [
        buffers::trials,
        compiling::trials,
        context::trials,
        dashboard::trials,
        data::trials,
        deployment::trials,
        example::trials,
        grants::trials,
        guests::trials,
        lifecycle::trials,
        logs::trials,
        manifests::trials,
        routing::trials,
        sharing::trials,
        storage::trials,
        templates::trials,
    ];
    modules.iter().flat_map(|trials| trials()).collect()
}
