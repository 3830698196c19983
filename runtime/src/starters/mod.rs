//! The built-in features. Each plugs in through the traits that users' extensions reach too.

pub(crate) mod logging;
pub(crate) mod stub;
pub(crate) mod web;
