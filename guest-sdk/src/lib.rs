//! Write wasmboot beans in Rust: the logic, a few attributes, and nothing else.
//!
//! ```
//! use wasmboot_sdk::prelude::*;
//!
//! // An application keeps its WIT in its `wit` folder, and writes just `bindings!();`.
//! bindings!(inline = "
//!     package demo:app;
//!     interface counter { next: func(step: u32) -> u32; }
//!     world counter-bean { export counter; }
//! ");
//!
//! #[derive(Default)]
//! struct Counter {
//!     count: u32,
//! }
//!
//! #[bean]
//! impl counter::Guest for Counter {
//!     #[post("/count")]
//!     fn next(&mut self, #[param(default = 1)] step: u32) -> u32 {
//!         self.count += step;
//!         info!("The count is {}", self.count);
//!         self.count
//!     }
//! }
//! # fn main() { assert_eq!(Counter::default().next(2), 2); }
//! ```
//!
//! The functions stay ordinary functions of your type, so a unit test can call them.
#![warn(missing_docs)]

pub mod aspect;
pub mod context;
mod error;
pub mod events;
#[doc(hidden)]
mod glue;
mod import;
mod logger;
pub mod messages;
pub mod metrics;
mod runner;
pub mod security;
#[doc(hidden)]
mod settings;
pub mod sql;
pub mod transaction;
pub mod web;

#[allow(clippy::all, dead_code, reason = "generated")]
mod host {
    wasmboot_sdk_macros::host_bindings!(
        "import wasi:config/store@0.2.0-rc.1; import wasi:logging/logging@0.1.0-draft;
         import wasmboot:context/info@0.1.0; import wasmboot:context/beans@0.1.0;
         import wasmboot:context/events@0.1.0; import wasmboot:context/messages@0.1.0;
         import wasmboot:data/sql@0.1.0; import wasmboot:data/transaction@0.1.0;
         import wasmboot:extension/invocation@0.1.0; import wasmboot:actuator/metrics@0.1.0;
         import wasmboot:security/identity@0.1.0; import wasmboot:security/passwords@0.1.0;
         import wasmboot:security/tokens@0.1.0;
         import wasmboot:web/request@0.1.0; import wasmboot:web/response@0.1.0; import wasmboot:web/session@0.1.0;
         import wasmboot:web/websockets@0.1.0; import wasmboot:web/chain@0.1.0;"
    );
}

pub use error::{Error, Result};
pub use import::Import;
pub use runner::Arguments;
pub use {serde, serde_json};

/// Generates the bindings of the bean's world, and exports it. Write it once, in `lib.rs`.
///
/// | form | world |
/// | --- | --- |
/// | `bindings!()` | the one called `CRATE-bean` or `CRATE`, or the only one, in the nearest `wit` folder |
/// | `bindings!("name")` | that one, in the same folder |
/// | `bindings!(inline = "…")` | the only one in this WIT |
///
/// The WIT may name wasmboot's and WASI's packages without holding a copy of them.
///
/// Each interface becomes a module of its short name, and each type is in scope by its own, unless
/// two want the same name. An import that is also exported is in `imports`. Each import has a
/// constant [`IMPORT`](Import). A name of the WIT wins over the same one in the [`prelude`]. The module
/// `bindings` has everything as wit-bindgen lays it out.
///
/// Types of plain data get serde's traits and `PartialEq`. `?` turns an [`Error`] or a `String` into a
/// variant's case `internal(string)`, and a variant or an enum into the one case that holds it.
pub use wasmboot_sdk_macros::bindings;

/// Makes an `impl` block part of the bean. It goes on each `impl INTERFACE::Guest for TYPE`, and on a
/// plain `impl TYPE` that has callbacks or listeners.
///
/// A function may take `&self` or `&mut self`. Each instance of the bean then has one `TYPE`, which
/// [`Default`] makes.
///
/// The arguments are keys of `[beans.NAME]` in snake case, and a manifest wins over them: `scope`,
/// `lazy`, `primary`, `fallback`, `qualifiers`, `priority`, `order`, `autowire_candidate`,
/// `default_candidate`, `depends_on`, `profile`, `phase`, `auto_start`, `prefix`, `mount`, `roles`, and the
/// tables `transactional`, `when`, `wire`, `pool`, `limits` and `annotations`.
///
/// ```
/// use wasmboot_sdk::prelude::*;
/// use wasmboot_sdk::serde_json::Value;
///
/// #[derive(Default)]
/// struct Tally(u32);
///
/// #[bean(profile = "dev | test", qualifiers = ["audit"], when(property = "tally.enabled"), limits(memory = "8MiB"))]
/// impl Tally {
///     #[listen("order-*", queue = 100)]
///     fn count(&mut self, event: String, order: Value) {
///         self.0 += 1;
///         info!("{event}: {}", order["id"]);
///     }
///
///     #[destroy]
///     fn report(&self) {
///         info!("There were {} events", self.0);
///     }
/// }
/// ```
///
/// # Callbacks
///
/// These functions are not in the bean's WIT. Each may wrap its result in a `Result` whose error
/// can be displayed. Keep `init` with `destroy`, and `start` with `stop`, in one block.
///
/// | attribute | runs | takes | returns |
/// | --- | --- | --- | --- |
/// | `#[init]`, `#[destroy]` | at each instance's start and end | | |
/// | `#[ready]` | once all singletons exist | | |
/// | `#[start]`, `#[stop]` | in the bean's `phase` | | |
/// | `#[runner]` | once the application has started | optionally [`Arguments`] | optionally a `u8` exit code |
/// | `#[listen("event", order, condition, queue, phase)]` | for each such event | the name and the payload, the payload, or nothing | |
/// | `#[schedule(cron, zone, fixed_rate, fixed_delay, initial_delay, each_replica)]` | at those times | | |
/// | `#[before("pointcut")]`, `around`, `after`, `after_returning`, `after_throwing` | as advice | an [`&aspect::Call`](aspect::Call) | |
/// | `#[authenticator]` | to find who sent a request | [`security::Credentials`] | an `Option<Principal>` |
/// | `#[health]` | for `/actuator/health`, where an error is DOWN | | optionally details, as a `Vec<(String, String)>` |
/// | `#[filter(paths, exclude)]` | around requests | a [`web::Chain`] | |
/// | `#[error_handler]` | when a request fails | a [`web::Problem`] | whether it has set the response |
///
/// In an `impl …::Guest` block, `#[listen]` and `#[schedule]` mark a function of the WIT instead.
///
/// # Advice
///
/// These go on a function of the WIT, or on a callback other than `init` and `destroy`. They apply to calls
/// from outside the bean, not to its own calls of its functions.
///
/// | attribute | means |
/// | --- | --- |
/// | `#[transactional(propagation, isolation, read_only, timeout, datasource, no_rollback_for, rollback_for)]` | it runs in a transaction |
/// | `#[cache(name, key, ttl, max_entries, max_size)]` | its results are cached |
/// | `#[evict("name", key)]` | it makes cached results stale |
/// | `#[retry(attempts, delay, multiplier, max_delay, jitter, on)]` | it is called again after a failure or an error |
/// | `#[asynchronous]` | it returns at once, and runs in the background |
/// | `#[timed(over)]`, `#[logged]` | each call's time, or its values, go to the log |
/// | `#[roles("admin", "staff")]` | the caller needs one of these |
/// | `#[annotations(key = "value")]` | labels for pointcuts and aspects, also on a parameter |
///
/// # Routes
///
/// | attribute | on | means |
/// | --- | --- | --- |
/// | `#[get("/path")]`, `post`, `put`, `patch`, `delete`, `#[route("GET,POST /path")]` | a function | its route, with `status`, `consumes`, `produces`, `envelope`, `view`, `on_invalid`, `csrf` and `errors(case = 409)` |
/// | `#[websocket("/path", on = "open")]` | a function | a WebSocket's `open`, `close` or, by default, `message` |
/// | `#[validate(parameter.field, min, max, pattern, email, not_blank, not_null, each, message)]` | a function, or the block | a rule for its input |
/// | `#[param(from, name, default)]` | a parameter | where it comes from |
pub use wasmboot_sdk_macros::bean;

/// Binds a struct from the bean's configuration, and gives it `fn get() -> &'static Self`.
///
/// A value that is missing or wrong stops the application's start, with its file and line.
///
/// ```
/// use std::time::Duration;
/// use wasmboot_sdk::prelude::*;
///
/// #[derive(Settings)]
/// struct Config {
///     /// An ISO 4217 code.
///     #[setting(pattern = "[A-Z]{3}")]
///     currency: String,
///     #[setting(default = 10, min = 1)]
///     max_quantity: u32,
///     #[setting(default = "5s")]
///     timeout: Duration,
///     #[setting(secret)]
///     key: Option<String>,
/// }
///
/// fn may_order(quantity: u32) -> bool {
///     quantity <= Config::get().max_quantity
/// }
/// ```
///
/// A field is a `String`, a `bool`, a number, a `Duration`, a `Vec<String>`, or an `Option` of those.
/// `#[setting]` takes `default`, `min`, `max`, `pattern`, `one_of`, `secret`, and `size` for an
/// integer that is written like `64MiB`.
pub use wasmboot_sdk_macros::Settings;

/// What nearly every bean needs. The WIT's own interfaces may have any name, so it holds few modules.
pub mod prelude {
    pub use log::{debug, error, info, trace, warn};

    pub use crate::{Arguments, Settings, bean, bindings, events, sql};
}

/// Only the macros' output may use this. Any release may change it.
#[doc(hidden)]
pub mod __private {
    pub use wit_bindgen;

    pub use crate::glue::*;
    pub use crate::settings::setting;

    pub mod web_types {
        pub use crate::web::Upload;
        pub type Pairs = Vec<(String, String)>;
    }
}
