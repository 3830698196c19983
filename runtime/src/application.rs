//! A running application, as an embedder sees it.

use std::net::SocketAddr;
use std::path::Path;

use bytes::Bytes;
use http::{Request, Response};
use serde_json::Value;

use crate::{Builder, Error};
use wasmboot_core::logging;

/// A started application. Call [`close`](Self::close) to end it in order: dropping it runs no `destroy` callback.
pub struct Application(pub(crate) wasmboot_core::application::Application);

impl Application {
    /// Begins an application from its manifest, from the folder that holds its `app.toml`, or from a package.
    pub fn builder(manifest: impl AsRef<Path>) -> Builder {
        Builder::new(manifest.as_ref())
    }

    /// Returns its `app.name`, after its parent's id and a slash if it has a parent.
    pub fn id(&self) -> &str {
        self.0.id()
    }

    /// Returns the address of its server, while that listens.
    pub fn address(&self) -> Option<SocketAddr> {
        self.0.address()
    }

    /// Returns 0, or the code of the runner that returned another.
    pub fn exit_code(&self) -> u8 {
        self.0.exit_code()
    }

    /// Returns the value of a property, with its placeholders resolved.
    pub fn property(&self, key: &str) -> Result<Option<String>, Error> {
        self.0.property(key)
    }

    /// Calls a function, `name` or `interface.name`, with arguments and a result in their JSON form.
    /// A function without a result returns null. The call runs to its end even if this future is dropped.
    ///
    /// ```
    /// use serde_json::json;
    /// use wasmboot::Application;
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let application = Application::builder(&folder).start().await?;
    /// let error = application.call("calculator", "add", &[json!("two"), json!(3)]).await.unwrap_err();
    /// assert!(error.to_string().contains("do not fit `add`"));
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
    pub async fn call(&self, bean: &str, function: &str, arguments: &[Value]) -> Result<Value, Error> {
        self.0.call(bean, function, arguments).await
    }

    /// Sends a request to its own server over plain HTTP, and reads the whole response. The target is a path.
    ///
    /// ```
    /// use wasmboot::Application;
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let application = Application::builder(&folder).for_test().start().await?;
    /// let response = application.request(http::Request::get("/add?a=2&b=3").body("")?).await?;
    /// assert_eq!(response.body(), "5");
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
    pub async fn request(&self, request: Request<impl Into<Bytes>>) -> Result<Response<Bytes>, Error> {
        self.0.request(request).await
    }

    /// Publishes an event to the listeners of this application and of its parents.
    pub async fn publish(&self, name: &str, payload: Value) -> Result<(), Error> {
        self.0.publish(name, payload).await
    }

    /// Destroys the instances that one of your own scopes has for a key.
    pub async fn end_scope(&self, scope: &str, key: &str) {
        self.0.end_scope(scope, key).await;
    }

    /// Drains the server and stops the phased beans. The beans stay, and can still be called.
    ///
    /// ```
    /// use wasmboot::Application;
    /// # #[tokio::main] async fn main() -> Result<(), wasmboot::BoxError> {
    /// # let folder = wasmboot_testing::example::calculator();
    ///
    /// let application = Application::builder(&folder).start().await?;
    /// application.stop().await;
    /// assert_eq!(application.address(), None);
    /// application.start().await?;
    /// assert!(application.address().is_some());
    /// # application.close().await;
    /// # Ok(()) }
    /// ```
    pub async fn stop(&self) {
        self.0.stop().await;
    }

    /// Starts the phased beans that are not running, also those without `auto-start`, and the server.
    pub async fn start(&self) -> Result<(), Error> {
        self.0.start().await
    }

    /// Drains the server, stops the phased beans, and destroys all beans in reverse order. Closing twice does nothing.
    pub async fn close(&self) {
        self.0.close().await;
        logging::flushed(logging::SHUTDOWN_PATIENCE).await;
    }
}
