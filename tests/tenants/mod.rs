//! Many tenants in one process, some of which misbehave.

mod context;
mod example;
mod platform;
mod sharing;

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules: [fn() -> Vec<libtest_mimic::Trial>; 3] = [context::trials, example::trials, sharing::trials];
    modules.iter().flat_map(|trials| trials()).collect()
}
