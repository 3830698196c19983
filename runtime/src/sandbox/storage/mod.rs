//! A tenant's files, which count against `tenants.limits.storage`.

mod measure;

pub(crate) use measure::measure_folder;
