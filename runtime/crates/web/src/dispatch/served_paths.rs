//! Tells the access control which paths a site serves, so that it can find rules that guard nothing.

use std::cell::OnceCell;

use http::Method;

use super::Dispatcher;
use crate::exchange::HandlerFunction;
use crate::routing::{Endpoint, EndpointKind, Pattern};

static READ_ONLY: [Method; 1] = [Method::GET];

/// The paths of one site, as far as they are known at its start. All are below the context path.
pub struct ServedPaths<'a> {
    dispatcher: &'a Dispatcher,
    pub context_path: &'a str,
    /// The patterns of the starters' handlers.
    built_in: Vec<Pattern>,
    openapi: Vec<Pattern>,
    /// The folder is listed only if there is a rule to check. It holds `None` if the list is incomplete.
    files: OnceCell<Option<Vec<Pattern>>>,
}

/// A route, a static file, or a path of a starter's handler.
pub struct ServedPath<'a> {
    pub pattern: &'a Pattern,
    /// An empty list stands for all methods.
    pub methods: &'a [Method],
    /// The functions that serve it, if any do.
    pub functions: Vec<&'a HandlerFunction>,
}

impl<'a> ServedPath<'a> {
    fn of_endpoint(endpoint: &'a Endpoint) -> Self {
        Self {
            pattern: &endpoint.pattern,
            methods: &endpoint.methods,
            functions: match &endpoint.kind {
                EndpointKind::Function(route) => vec![&route.target],
                EndpointKind::WasiHttp { handler, .. } => vec![&handler.target],
                EndpointKind::Socket(socket) => socket.targets().collect(),
            },
        }
    }

    fn of_host(pattern: &'a Pattern, methods: &'a [Method]) -> Self {
        Self {
            pattern,
            methods,
            functions: Vec::new(),
        }
    }
}

impl<'a> ServedPaths<'a> {
    pub(crate) fn new(dispatcher: &'a Dispatcher, context_path: &'a str) -> Self {
        let handlers = dispatcher.starter_handlers.iter();
        Self {
            dispatcher,
            context_path,
            built_in: handlers.flat_map(|handler| handler.paths()).collect(),
            openapi: dispatcher.openapi.iter().flat_map(|api| api.paths()).collect(),
            files: OnceCell::new(),
        }
    }

    fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.dispatcher.routes.endpoints.iter()
    }

    fn files(&self) -> Option<&Vec<Pattern>> {
        let list = || match &self.dispatcher.static_files {
            Some(files) => files.paths(),
            None => Some(Vec::new()),
        };
        self.files.get_or_init(list).as_ref()
    }

    /// Returns the routes, the paths of the starters' handlers and the static files, except those that match every path.
    pub fn specific(&self) -> Vec<ServedPath<'_>> {
        let routes = self
            .endpoints()
            .filter(|endpoint| !endpoint.pattern.matches_everything());
        let mut paths: Vec<_> = routes.map(ServedPath::of_endpoint).collect();
        paths.extend(self.built_in.iter().map(|pattern| ServedPath::of_host(pattern, &[])));
        let resources = self.openapi.iter().chain(self.files().into_iter().flatten());
        paths.extend(resources.map(|pattern| ServedPath::of_host(pattern, &READ_ONLY)));
        paths
    }

    /// Whether a handler may serve any other path too.
    pub fn has_fallback(&self) -> bool {
        !self.dispatcher.embedder_mappings.is_empty()
            || self.endpoints().any(|endpoint| endpoint.pattern.matches_everything())
            || self.files().is_none()
    }

    /// Whether a filter sees some of these paths. It could answer them itself, or change them.
    pub fn is_filtered(&self, pattern: &Pattern) -> bool {
        self.dispatcher.filters.iter().any(|filter| filter.may_see(pattern))
    }
}
