//! The HTTP request that led to the call, and its response.
//!
//! A routed function needs none of this for its parameters and its result. It is for the rest:
//!
//! ```no_run
//! use std::time::Duration;
//! use wasmboot_sdk::web::{Cookie, response, session};
//!
//! fn log_in(name: String) -> wasmboot_sdk::Result<()> {
//!     session::renew()?;
//!     session::set("user", &name)?;
//!     response::set_cookie(Cookie::new("theme", "dark").max_age(Duration::from_hours(24)))?;
//!     response::redirect("/account");
//!     Ok(())
//! }
//! ```

mod cookie;
mod filter;
pub mod request;
pub mod response;
pub mod session;
mod upload;
pub mod websockets;

pub use cookie::{Cookie, SameSite};
pub use filter::{Chain, Problem};
pub use upload::Upload;
