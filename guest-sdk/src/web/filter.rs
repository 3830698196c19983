//! The arguments of filters and error handlers.

use crate::Result;
use crate::host::wasmboot::web::chain;

/// The later filters and the handler, as a `#[filter]` gets them.
///
/// ```
/// use wasmboot_sdk::prelude::*;
/// use wasmboot_sdk::web::{Chain, request, response};
///
/// struct Guard;
///
/// #[bean(order = 1)]
/// impl Guard {
///     #[filter(paths = "/admin/**")]
///     fn guard(chain: Chain) -> wasmboot_sdk::Result<()> {
///         if request::header("x-team").is_none() {
///             return response::set_status(403);
///         }
///         chain.proceed()?;
///         response::set_header("cache-control", "no-store")
///     }
/// }
/// ```
#[derive(Debug)]
pub struct Chain(pub(crate) ());

impl Chain {
    /// Passes the request on. [`response`](super::response) then shows and changes the answer.
    pub fn proceed(self) -> Result<()> {
        Ok(chain::proceed()?)
    }
}

/// A request's failure, as an `#[error_handler]` gets it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Problem {
    /// What wasmboot would answer with.
    pub status: u16,
    /// The case of the function's error; `invalid`, `malformed-json`, `bad-credentials`, `trap`,
    /// `timeout`, `refused` or `failed`; or else the status's name, such as `not-found`.
    pub code: String,
    /// The detail that the response would have.
    pub detail: String,
    /// The cause that only the log would get.
    pub cause: Option<String>,
    /// The payload of that case as JSON, if the function returned one.
    pub error: Option<String>,
    /// Each wrong field, with its message.
    pub fields: Vec<(String, String)>,
}
