//! Many tenants in one process, some of which misbehave.

mod compiling;
mod context;
mod example;
mod grants;
mod guests;
mod platform;
mod sharing;
mod storage;

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules: [fn() -> Vec<libtest_mimic::Trial>; 7] = [
        compiling::trials,
        grants::trials,
        guests::trials,
        storage::trials,
        context::trials,
        example::trials,
        sharing::trials,
    ];
    modules.iter().flat_map(|trials| trials()).collect()
}
