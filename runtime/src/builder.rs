//! An application before its start, as an embedder sees it.

use std::path::Path;
use std::sync::Arc;

use crate::starter::Starter;
#[cfg(feature = "web")]
use crate::web;
use crate::{Application, EnvironmentPostProcessor, Error, Extensions, Initializer, RunListener, built_in};

/// An application before its start. [`Application::builder`] makes one.
pub struct Builder {
    inner: wasmboot_core::application::Builder,
    #[cfg(feature = "web")]
    web: wasmboot_web::WebExtensions,
}

impl Builder {
    pub(crate) fn new(manifest: &Path) -> Self {
        Self {
            inner: built_in::builder(manifest),

            #[cfg(feature = "web")]
            web: Default::default(),
        }
    }

    /// Sets a property above every other source, as a test would.
    ///
    /// ```
    /// use wasmboot::Application;
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let application = Application::builder(&folder).property("app.name", "embedded").start().await?;
    /// assert_eq!(application.id(), "embedded");
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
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
    ///
    /// ```
    /// use wasmboot::{Application, Bootstrap, Event};
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let (sender, events) = std::sync::mpsc::channel();
    /// let listener = move |event: &Event, _: &Bootstrap| _ = sender.send(event.name.clone());
    /// let application = Application::builder(&folder).listener(listener).start().await?;
    /// assert!(events.try_iter().any(|name| name == "application-ready"));
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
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
    ///
    /// ```
    /// use serde_json::json;
    /// use wasmboot::{Application, Aspect, Call};
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let doubling = Aspect::new("double").around("twice", "bean(calculator)", |mut call: Call| async move {
    ///     let first = call.arguments()?.remove(0);
    ///     call.set_arguments(&[first.clone(), first])?;
    ///     call.proceed().await
    /// });
    /// let builder = Application::builder(&folder).extend(|extensions| _ = extensions.aspect(doubling));
    /// let application = builder.start().await?;
    /// assert_eq!(application.call("calculator", "add", &[json!(4), json!(0)]).await?, 8);
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
    pub fn extend(mut self, add: impl FnOnce(&mut Extensions)) -> Self {
        self.inner = self.inner.extend(add);
        self
    }

    /// Adds a [`Starter`]. The application's tenants do not get it.
    ///
    /// ```
    /// use serde_json::json;
    /// use std::sync::Arc;
    /// use wasmboot::starter::{Planning, Setup, Starter};
    /// use wasmboot::{Application, Call};
    ///
    /// /// Refuses calls of the functions that have `closed = true`.
    /// struct Closing;
    ///
    /// #[derive(Clone, Default, serde::Deserialize, schemars::JsonSchema)]
    /// #[serde(default)]
    /// struct FunctionSettings {
    ///     closed: bool,
    /// }
    ///
    /// impl Starter for Closing {
    ///     const NAME: &str = "closing";
    ///     type Settings = ();
    ///     type BeanSettings = ();
    ///     type FunctionSettings = FunctionSettings;
    ///
    ///     fn new(_: &(), _: &mut Setup<'_>) -> Option<Arc<Self>> {
    ///         Some(Arc::new(Self))
    ///     }
    ///
    ///     fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
    ///         for function in plan.functions().filter(|function| function.settings.closed) {
    ///             let refuse = |call: Call| async move { Err(call.fail("it is closed")) };
    ///             plan.advise(function, 150, "closed", Arc::new(refuse));
    ///         }
    ///     }
    /// }
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let builder = Application::builder(&folder).starter::<Closing>();
    /// let application = builder.property("beans.calculator.functions.add.closed", true).start().await?;
    /// assert!(application.call("calculator", "add", &[json!(2), json!(3)]).await.is_err());
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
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
    ///
    /// ```
    /// use serde_json::json;
    /// use wasmboot::Application;
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// # let child_folder = tempfile::tempdir()?;
    /// # std::fs::write(child_folder.path().join("app.toml"), "app.name = 'child'")?;
    /// let parent = Application::builder(&folder).start().await?;
    /// let child = Application::builder(&child_folder).parent(&parent, ["calculator"]).start().await?;
    /// assert_eq!(child.id(), "sums/child");
    /// assert_eq!(child.call("calculator", "add", &[json!(2), json!(3)]).await?, 5);
    /// child.close().await;
    /// parent.close().await;
    /// # Ok(()) }
    /// ```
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
    ///
    /// ```
    /// use serde_json::json;
    /// use wasmboot::Application;
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let builder = Application::builder(&folder).for_test().stub("calculator", [("add", "42")]);
    /// let application = builder.start().await?;
    /// assert_eq!(application.call("calculator", "add", &[json!(2), json!(3)]).await?, 42);
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
    pub fn stub(mut self, bean: &str, results: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        self.inner = self.inner.stub(bean, results);
        self
    }

    /// Builds what is stale, starts the beans and the server, and runs the runners. After a failure,
    /// whatever had started has been destroyed. It needs a Tokio runtime with its timer and I/O on.
    pub async fn start(self) -> Result<Application, Error> {
        let builder = self.inner;
        #[cfg(feature = "web")]
        let builder = builder.service(Arc::new(self.web));
        let started = builder.start().await;
        // There is no application to close, and the program may be about to exit.
        if started.is_err() {
            wasmboot_core::logging::flushed(wasmboot_core::logging::SHUTDOWN_PATIENCE).await;
        }
        started.map(Application)
    }
}

#[cfg(feature = "web")]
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
