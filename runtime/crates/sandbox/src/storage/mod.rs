//! Charges the files that guests write to the storage quota, `tenants.limits.storage`.

mod filesystem;
mod ledger;
mod measure;
mod streams;

pub(super) use filesystem::add_to_linker;
pub(super) use ledger::Ledger;
pub use measure::measure_folder;
