//! What a bean can ask about its place in the application.

use crate::host::wasi::config::store;
use crate::host::wasmboot::context::info;

/// This bean's name.
pub fn bean_name() -> String {
    info::bean_name()
}

/// The application's name, after its parent's id and a slash if it has a parent.
pub fn id() -> String {
    info::context_id()
}

/// Returns the bean's tenant. In a bean of the host, it returns the tenant that the call came from, if any.
pub fn tenant() -> Option<String> {
    info::tenant()
}

/// The active profiles.
pub fn profiles() -> Vec<String> {
    info::profiles()
}

/// One value of the bean's configuration, unchecked. [`Settings`](crate::Settings) checks them at start.
pub fn config(key: &str) -> Option<String> {
    store::get(key).ok()?
}
