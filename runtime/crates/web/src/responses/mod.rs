//! Makes responses: from a function's result, from a view, or from an error.

mod error;
mod error_handling;
mod json;
mod messages;
mod page;
mod redaction;
mod returns;
mod status;
mod stream_redaction;
mod templates;
mod writing;

use std::sync::Arc;

pub use error::{Cause, ErrorDetails, HttpError};
pub(crate) use error_handling::log_error;
pub use error_handling::{error_response, plain_page};
pub(crate) use json::to_json;
pub use page::Page;
pub(crate) use redaction::Redactor;
pub(crate) use returns::Returns;
pub(crate) use stream_redaction::redact_stream;
pub use templates::VIEW_JOB;
pub(crate) use writing::{content_type, write};

use crate::exchange::HandlerFunction;
use crate::interfaces::ERROR_HANDLER;
use crate::locale::Locales;
use crate::routing::RouteTable;
use crate::site::find_folder;
use crate::{ViewResolver, Web};
use templates::Templates;
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::{Context, Messages};

/// What a site needs to present results and errors to people.
pub(crate) struct Presentation {
    /// The embedder's resolvers come first, and the templates last.
    view_resolvers: Vec<Arc<dyn ViewResolver>>,
    pub error_handlers: Vec<HandlerFunction>,
    messages: Arc<Messages>,
    pub locales: Locales,
}

impl Presentation {
    /// Also checks that the views and pages that the routes name exist.
    pub fn new(
        web: &Web,
        context: &Context,
        messages: Arc<Messages>,
        routes: &RouteTable,
        problems: &mut Problems,
    ) -> Self {
        let folder = find_folder(
            &web.settings.templates,
            context.folder().join("templates"),
            context.policy(),
            problems,
        );
        let templates = Templates::load(folder.as_deref(), context.policy(), problems);
        let mut view_resolvers = web.extensions.view_resolvers.clone();
        for route in routes.endpoints.iter().filter_map(|endpoint| endpoint.route()) {
            // An embedder's resolver cannot be asked which views it has.
            if let Some(view) = route.settings.view.as_ref().filter(|_| view_resolvers.is_empty()) {
                problems.capture(templates.check(view));
            }
            if let Some(path) = &route.settings.on_invalid {
                problems.capture(routes.check_page(path));
            }
        }
        view_resolvers.push(Arc::new(templates));
        let hidden_cookie = web.mount.as_ref().and_then(|mount| mount.hidden_cookie());
        Self {
            view_resolvers,
            error_handlers: HandlerFunction::all(context, ERROR_HANDLER, "handle"),
            locales: Locales::new(&messages, hidden_cookie),
            messages,
        }
    }
}
