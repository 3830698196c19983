//! An application before its start, as an embedder sees it.

use std::path::Path;
use std::sync::Arc;

use crate::starter::Starter;
use crate::web;
use crate::{Application, EnvironmentPostProcessor, Error, Extensions, Initializer, RunListener, built_in};

/// An application before its start. [`Application::builder`] makes one.
pub struct Builder {
    inner: wasmboot_core::application::Builder,
    web: wasmboot_web::WebExtensions,
}

impl Builder {
    pub(crate) fn new(manifest: &Path) -> Self {
        Self {
            inner: built_in::builder(manifest),
            web: Default::default(),
        }
    }

    /// Sets a property above every other source, as a test would.
    pub fn property(mut self, key: &str, value: impl ToString) -> Self {
        self.inner = self.inner.property(key, value);
        self
    }

    /// Sets the arguments for the runners: what follows `--` on the command line.
    pub fn arguments(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.inner = self.inner.arguments(arguments);
        self
    }

    /// Adds a listener for every event.
    pub fn listener(mut self, listener: impl RunListener + 'static) -> Self {
        self.inner = self.inner.listener(listener);
        self
    }

    /// Adds a post-processor of the environment.
    pub fn environment_post_processor(mut self, processor: impl EnvironmentPostProcessor + 'static) -> Self {
        self.inner = self.inner.environment_post_processor(processor);
        self
    }

    /// Adds an initializer. They run in the order they were added.
    pub fn initializer(mut self, initializer: impl Initializer + 'static) -> Self {
        self.inner = self.inner.initializer(initializer);
        self
    }

    /// Adds host beans and extensions that do not depend on any property.
    pub fn extend(mut self, add: impl FnOnce(&mut Extensions)) -> Self {
        self.inner = self.inner.extend(add);
        self
    }

    /// Adds a [`Starter`]. The application's tenants do not get it.
    pub fn starter<S: Starter>(mut self) -> Self {
        self.inner = self.inner.starter::<S>();
        self
    }

    /// Adds a service, which starters find by its type.
    pub fn service<T: ?Sized + Send + Sync + 'static>(mut self, service: Arc<T>) -> Self {
        self.inner = self.inner.service(service);
        self
    }

    /// Makes it a child that may import the named beans of `parent`. Its own beans win over those,
    /// and its events go up to the parent. Close it before the parent.
    pub fn parent(mut self, parent: &Application, shared: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.inner = self.inner.parent(&parent.0, shared);
        self
    }

    /// Adds the profile `test`, and keeps the application from its real data: its databases and writable folders are
    /// temporary, and it uses no Redis, log file or collector of traces. The server speaks plain HTTP on a free port of
    /// this machine.
    pub fn for_test(mut self) -> Self {
        self.inner = self.inner.for_test();
        self
    }

    /// Replaces a bean with a stub, whose functions return these results, written in WAVE. One that has a
    /// result and is not named fails. The stub keeps the bean's name, exports and routes.
    pub fn stub(mut self, bean: &str, results: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        self.inner = self.inner.stub(bean, results);
        self
    }

    /// Builds what is stale, starts the beans and the server, and runs the runners. After a failure,
    /// whatever had started has been destroyed. It needs a Tokio runtime with its timer and I/O on.
    pub async fn start(self) -> Result<Application, Error> {
        let builder = self.inner.service(Arc::new(self.web));
        builder.start().await.map(Application)
    }
}

impl Builder {
    /// Adds a mapping, which is asked before the routes. It makes this a web application.
    pub fn handler_mapping(mut self, mapping: impl web::HandlerMapping + 'static) -> Self {
        self.web.mappings.push(Arc::new(mapping));
        self
    }

    /// Adds an adapter for the handlers that a mapping finds.
    pub fn handler_adapter(mut self, adapter: impl web::HandlerAdapter + 'static) -> Self {
        self.web.adapters.push(Arc::new(adapter));
        self
    }

    /// Adds a resolver of views, which is asked before the templates.
    pub fn view_resolver(mut self, resolver: impl web::ViewResolver + 'static) -> Self {
        self.web.view_resolvers.push(Arc::new(resolver));
        self
    }

    /// Adds a customizer of the server.
    pub fn server_customizer(mut self, customizer: impl web::ServerCustomizer + 'static) -> Self {
        self.web.customizers.push(Arc::new(customizer));
        self
    }
}
