//! Many tenants in one process, some of which misbehave.

mod platform;

pub fn trials() -> Vec<libtest_mimic::Trial> {
    let modules: [fn() -> Vec<libtest_mimic::Trial>; 0] = [];
    modules.iter().flat_map(|trials| trials()).collect()
}
