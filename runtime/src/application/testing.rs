//! What a test needs of the library.

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::{Application, Builder, error, unfit};
use crate::diagnostics::{BoxError, Error, Problem};
use crate::sandbox::Values;

impl Builder {
    /// Adds the profile `test`, gives each data source an empty database or schema, and has the server speak plain HTTP on
    /// a free port of this machine.
    pub fn for_test(self) -> Self {
        let properties = [
            ("app.profiles.include", "test"),
            ("app.banner-mode", "off"),
            ("app.data.temporary", "true"),
            ("server.address", "127.0.0.1"),
            ("server.port", "0"),
            ("management.server.port", ""),
            ("app.lifecycle.drain-delay", "0"),
            ("server.ssl.certificate", ""),
            ("server.ssl.certificate-private-key", ""),
        ];
        properties
            .into_iter()
            .fold(self, |builder, (key, value)| builder.property(key, value))
    }

    /// Replaces a bean with a stub, whose functions give these results, written in WAVE. One that has a
    /// result and is not named fails. The stub keeps the bean's name, exports and routes.
    pub fn stub(self, bean: &str, results: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>) -> Self {
        results.into_iter().fold(
            self.property(&format!("beans.{bean}.factory"), "stub"),
            |builder, (function, result)| {
                builder.property(
                    &format!("beans.{bean}.functions.{}.returns", function.as_ref()),
                    result.as_ref().replace("${", "\\${"),
                )
            },
        )
    }
}

impl Application {
    /// Sends a request to its own server over plain HTTP, and reads the whole response. The target is a path.
    pub async fn request(&self, request: Request<impl Into<Bytes>>) -> Result<Response<Bytes>, Error> {
        let no_server =
            || Problem::error("no-server", format!("`{}` has no server", self.id())).fix("give a function a route");
        let (address, mut request) = (
            self.address().ok_or_else(|| error(no_server()))?,
            request.map(|body| Full::new(body.into())),
        );
        let exchange = async {
            request
                .headers_mut()
                .entry(HOST)
                .or_insert(HeaderValue::try_from(address.to_string())?);
            let (mut sender, connection) =
                hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
            tokio::spawn(connection);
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

    /// A result in WAVE, as `call_in_wave` would write it.
    pub(crate) fn plain_result(&self, bean: &str, function: &str, text: &str) -> Result<String, Error> {
        let (bean, function) = self.find(bean, function)?;
        let types = bean.signature(function).results();
        if types.is_empty() && text.trim() == "()" {
            return Ok("()".to_owned());
        }
        let plain = Values::from_wave(types, text).and_then(|values| values.to_wave(types));
        plain.map_err(|reason| unfit("the expected result does", &bean, function, &reason))
    }
}
