//! The parts of the library that tests use: isolation from real data, stubs, and requests to the application.

use std::sync::Arc;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{Application, Builder, Settings, error, invalid_arguments};
use crate::starter::Configuring;
use wasmboot_config::diagnostics::{BoxError, Error, Problem};
use wasmboot_config::files::{Scratch, unwritable};
use wasmboot_sandbox::Values;

impl Builder {
    pub fn for_test(mut self) -> Self {
        self.is_test = true;
        let properties = [
            ("app.profiles.include", "test"),
            ("app.banner-mode", "off"),
            ("app.data.temporary", "true"),
            ("server.address", "127.0.0.1"),
            ("server.port", "0"),
            ("management.server.port", ""),
            ("management.otlp.tracing.endpoint", ""),
            ("app.redis.url", ""),
            ("logging.file.name", ""),
            ("app.lifecycle.drain-delay", "0"),
            ("server.ssl.certificate", ""),
            ("server.ssl.certificate-private-key", ""),
        ];
        for (key, value) in properties {
            self = self.property(key, value);
        }
        self
    }

    pub fn stub(self, bean: &str, results: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        let mut builder = self.property(&format!("beans.{bean}.factory"), "stub");
        for (function, result) in results {
            let key = format!("beans.{bean}.functions.{}.returns", function.as_ref());
            // A result is literal text, in which `${` starts no placeholder.
            builder = builder.property(&key, result.as_ref().replace("${", "\\${"));
        }
        builder
    }
}

pub(super) fn scratch(builder: &Builder) -> Result<Arc<Scratch>, Problem> {
    let scratch = Scratch::new(&builder.inputs.manifest_folder().join("tests"));
    scratch
        .map(Arc::new)
        .map_err(|error| unwritable(&std::env::temp_dir(), &error))
}

/// A test's own properties override those of `for_test`, and could name a real log file again.
pub(super) fn check_log_file(settings: &Settings, configuring: &Configuring<'_>) -> Result<(), Problem> {
    let log_file = settings.logging.file_name().as_ref();
    if log_file.is_some_and(|name| !name.as_os_str().is_empty()) {
        return Err(configuring.not_isolated("logging.file.name", "write to a file that outlasts it"));
    }
    Ok(())
}

impl Application {
    pub async fn request(&self, request: Request<impl Into<Bytes>>) -> Result<Response<Bytes>, Error> {
        let no_server =
            || Problem::error("no-server", format!("`{}` has no server", self.id())).fix("give a function a route");
        let address = self.address().ok_or_else(|| error(no_server()))?;
        let mut request = request.map(|body| Full::new(body.into()));
        let exchange = async {
            request
                .headers_mut()
                .entry(HOST)
                .or_insert(HeaderValue::try_from(address.to_string())?);
            let stream = TokioIo::new(TcpStream::connect(address).await?);
            let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
            self.context.policy().spawn(connection);
            let (head, body) = sender.send_request(request).await?.into_parts();
            Ok::<_, BoxError>(Response::from_parts(head, body.collect().await?.to_bytes()))
        };
        exchange.await.map_err(|cause| {
            error(
                Problem::error("request-failed", format!("the request got no whole response: {cause}"))
                    .fix("see the application's log"),
            )
        })
    }

    /// Normalizes a result in WAVE to the form that `call_in_wave` returns.
    pub fn normalize_result(&self, bean: &str, function: &str, text: &str) -> Result<String, Error> {
        let (bean, function) = self.find(bean, function)?;
        let types = bean.signature(function).results();
        if types.is_empty() && text.trim() == "()" {
            return Ok("()".to_owned());
        }
        let normalized = Values::from_wave(types, text).and_then(|values| values.to_wave(types));
        normalized.map_err(|reason| invalid_arguments("the expected result does", &bean, function, &reason.to_string()))
    }
}
