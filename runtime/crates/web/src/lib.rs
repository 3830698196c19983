//! Serves HTTP, once a bean has a route or exports a `wasi:http` handler, or `app.web` asks for it.
//!
//! ```text
//! server → middleware → filters → dispatch → routing → binding → the call of a bean → responses
//! ```
//!
//! `server` owns the sockets, and gives each request to a `site`, which is everything that one application serves. Other
//! starters add to a site through the [`WebRegistry`].

mod access_control;
mod binding;
pub mod body;
mod budget;
mod client;
mod conditions;
pub mod csrf;
mod dispatch;
mod exchange;
mod extensions;
mod imports;
pub mod interfaces;
mod load;
mod locale;
pub mod middleware;
mod openapi;
mod queue;
mod recycling;
mod registry;
mod responses;
mod routing;
mod server;
mod sessions;
pub mod settings;
mod site;
mod sockets;
mod starter;
mod static_files;
mod tenants;
pub mod urls;

pub use access_control::{AccessControl, AccessWatch, Admission, WatchError};
pub use binding::{Content, Form, collect};
pub use body::Body;
pub use dispatch::served_paths::{ServedPath, ServedPaths};
pub use exchange::{
    CallKind, Exchange, ExchangeState, HandlerCall, HandlerFunction, RequestContext, RequestId, cookies,
};
pub use extensions::{Handler, HandlerAdapter, HandlerMapping, ServerCustomizer, View, ViewResolver, WebExtensions};
pub use registry::{RequestHandler, SiteBuilder, WebConfigurer, WebRegistry};
pub use responses::{Cause, ErrorDetails, HttpError, Page, VIEW_JOB, error_response, plain_page};
pub use routing::{METHODS, Pattern, PatternIndex, RequestPath, allows_method, media, parse_route};
pub use server::{ConnectionHandler, Listener, OpenConnections, Overflow, PersistentPort};
pub use sessions::{LoginProof, Session, SessionError, SessionLogin, SessionStatus};
pub use settings::{Address, ServerSettings, WebType};
pub use starter::Web;
pub use tenants::{Mount, Refusal, TenantRequest, TenantRouter, TenantSessions};
pub use urls::prefix as path_prefix;
