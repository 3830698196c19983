//! The `http` factory: implements a WIT interface as the client of an HTTP API. Each function is a route in reverse.

mod planning;
mod request;
mod response;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::uri::InvalidUri;
use http::{HeaderMap, Method, Request, StatusCode};
use http_body_util::{BodyExt, Limited};
use mime::Mime;
use wasmtime_wasi_http::RequestOptions;

pub(crate) use planning::HttpClientFactory;

use crate::binding::Parameters;
use crate::body::{full, to_wasi};
use crate::exchange::HeaderError;
use crate::responses::Returns;
use crate::routing::{Pattern, media};
use crate::settings::{ClientSettings, deadline_after, nonzero};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::Duration;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Call, Failure, Interceptor, Reply, until};
use wasmboot_sandbox::{HttpClient, JsonError, Values};

/// One function that is implemented by an HTTP request.
struct ClientFunction {
    settings: ClientSettings,
    outbound: HttpClient,
    policy: Arc<Policy>,
    /// The headers of every request.
    headers: HeaderMap,
    method: Method,
    pattern: Pattern,
    parameters: Parameters,
    returns: Returns,
    /// The declared media type of the request's body.
    body_type: Option<Mime>,
    /// Limits both the response's body and the value that is read from it.
    max_response_bytes: usize,
}

/// A response whose body has been read.
struct BufferedResponse {
    status: StatusCode,
    content_type: Option<Mime>,
    body: Vec<u8>,
}

/// Why a call fails. Each message follows the request's method and URL.
#[derive(Debug, thiserror::Error)]
enum ClientError {
    #[error("a value in the path is empty, `.` or `..`, which would lead to another path")]
    UnsafePathValue,
    #[error("its URL is not valid: {0}")]
    InvalidUrl(#[from] InvalidUri),
    #[error(transparent)]
    Header(#[from] HeaderError),
    #[error(transparent)]
    Serialization(#[from] serde_json::Error),
    #[error("{0}")]
    Connection(BoxError),
    #[error("there was no whole answer within `client.timeout`, {0}")]
    Timeout(Duration),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("its response cannot be read: {0}")]
    Unreadable(BoxError),
    #[error("its response is too large")]
    TooLarge,
    #[error("its response is not text in {0}")]
    NotText(String),
    #[error("its response is not valid JSON: {0}")]
    InvalidJson(#[from] JsonError),
    #[error("its response has no member `{0}`")]
    MissingMember(String),
    #[error("its response does not fit: {field} {message}")]
    Mismatch { field: String, message: String },
}

impl ClientFunction {
    async fn exchange(&self, request: Result<Request<Bytes>, ClientError>) -> Result<Values, ClientError> {
        let timeout = self.settings.timeout;
        let response = until(deadline_after(timeout), self.send(request?)).await;
        self.read_result(&response.ok_or(ClientError::Timeout(timeout))??)
    }

    async fn send(&self, request: Request<Bytes>) -> Result<BufferedResponse, ClientError> {
        let options = RequestOptions {
            connect_timeout: nonzero(self.settings.connect_timeout),
            ..RequestOptions::default()
        };
        let sent = self
            .outbound
            .clone()
            .send(request.map(|body| to_wasi(full(body))), options)
            .await;
        let (response, _connection) = sent.map_err(|error| ClientError::Connection(error.to_string().into()))?;
        let (head, body) = response.into_parts();
        let mut frames = Limited::new(body, self.max_response_bytes);
        let mut body = Vec::new();
        let mut charge = self.policy.memory.empty_charge();
        while let Some(frame) = frames.frame().await {
            let chunk = frame.map_err(ClientError::Unreadable)?.into_data().unwrap_or_default();
            charge
                .grow(chunk.len() as u64)
                .map_err(|error| ClientError::Unreadable(error.into()))?;
            body.extend_from_slice(&chunk);
        }
        if head.status.is_success()
            && !body.is_empty()
            && let Some(coding) = media::content_encoding(&head.headers)
        {
            return Err(ClientError::Unreadable(
                format!("it has the Content-Encoding {coding}").into(),
            ));
        }
        Ok(BufferedResponse {
            status: head.status,
            content_type: media::content_type(&head.headers),
            body,
        })
    }

    fn base_url(&self) -> &str {
        self.settings.url.trim_end_matches('/')
    }
}

#[async_trait]
impl Interceptor for ClientFunction {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let request = self.build_request(call.arguments.view(&self.parameters.shape));
        match self.exchange(request).await {
            Ok(results) => Ok(call.reply_with(results)),
            Err(error) => Err(call.fail(format!(
                "{} {}{}: {error}",
                self.method,
                self.base_url(),
                self.pattern.text
            ))),
        }
    }
}
