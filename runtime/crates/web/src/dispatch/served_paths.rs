//! Tells the access control which paths a site serves, so that it can find rules that guard nothing.

use std::cell::OnceCell;

use super::Dispatcher;
use crate::routing::Pattern;

/// The paths of one site, as far as they are known at its start. All are below the context path.
pub struct ServedPaths<'a> {
    dispatcher: &'a Dispatcher,
    pub context_path: &'a str,
    /// The patterns of the starters' handlers and of the OpenAPI page.
    built_in: Vec<Pattern>,
    /// The folder is listed only for a pattern that nothing else matches. It holds `None` if the list is incomplete.
    files: OnceCell<Option<Vec<Pattern>>>,
}

impl<'a> ServedPaths<'a> {
    pub(crate) fn new(dispatcher: &'a Dispatcher, context_path: &'a str) -> Self {
        let handlers = dispatcher.starter_handlers.iter();
        let mut built_in: Vec<_> = handlers.flat_map(|handler| handler.paths()).collect();
        built_in.extend(dispatcher.openapi.iter().flat_map(|api| api.paths()));
        Self {
            dispatcher,
            context_path,
            built_in,
            files: OnceCell::new(),
        }
    }

    fn routes(&self) -> impl Iterator<Item = &Pattern> {
        self.dispatcher
            .routes
            .endpoints
            .iter()
            .map(|endpoint| &endpoint.pattern)
    }

    fn files(&self) -> Option<&Vec<Pattern>> {
        let list = || match &self.dispatcher.static_files {
            Some(files) => files.paths(),
            None => Some(Vec::new()),
        };
        self.files.get_or_init(list).as_ref()
    }

    /// Returns the patterns of the routes, the starters' handlers and the static files, except those that match every path.
    pub fn specific(&self) -> impl Iterator<Item = &Pattern> {
        let routes = self.routes().filter(|pattern| !pattern.matches_everything());
        let files = std::iter::once_with(|| self.files()).flatten().flatten();
        routes.chain(&self.built_in).chain(files)
    }

    /// Whether a handler may serve any other path too.
    pub fn has_fallback(&self) -> bool {
        !self.dispatcher.embedder_mappings.is_empty()
            || self.routes().any(Pattern::matches_everything)
            || self.files().is_none()
    }

    /// Whether a filter sees some of these paths. It could answer them itself, or change them.
    pub fn is_filtered(&self, pattern: &Pattern) -> bool {
        self.dispatcher.filters.iter().any(|filter| filter.may_see(pattern))
    }
}
