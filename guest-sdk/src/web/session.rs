//! State that lasts across the requests of one browser. The first change creates the session.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::host::wasmboot::web::session as host;

/// A value that [`set`] stored. There is none if it no longer fits the type.
pub fn get<T: DeserializeOwned>(name: &str) -> Option<T> {
    serde_json::from_str(&host::get(name)?).ok()
}

/// Stores a value as JSON. It fails if the session would grow past its limit.
pub fn set(name: &str, value: &(impl Serialize + ?Sized)) -> Result<()> {
    Ok(host::set(name, Some(&serde_json::to_string(value)?))?)
}

/// Removes a value.
pub fn remove(name: &str) -> Result<()> {
    Ok(host::set(name, None)?)
}

/// Keeps a message until a view is next rendered, which gets it as `flash.NAME`.
pub fn flash(name: &str, message: &str) -> Result<()> {
    Ok(host::flash(name, message)?)
}

/// Gives the session a new id, which invalidates the old one. Do this at each login.
pub fn renew() -> Result<()> {
    Ok(host::renew()?)
}

/// Ends the session, and destroys its beans when the request has ended.
pub fn invalidate() {
    host::invalidate();
}
