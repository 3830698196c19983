//! Hands one request to its handler, and gives back the response as soon as that has begun.

use std::sync::Arc;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use tokio::sync::{oneshot, watch};
use wasmtime_wasi_http::WasiBody;

use super::mounts::Mounts;
use crate::context::{Call, Caller, FailureKind};
use crate::sandbox::incoming_request;

#[derive(Clone)]
pub(super) struct Dispatcher {
    pub mounts: Arc<Mounts>,
    /// Each connection and each call holds one, so the server knows when all have ended. It turns
    /// true when their time is up.
    pub is_cut: watch::Receiver<bool>,
}

impl Dispatcher {
    pub async fn answer(mut self, mut request: Request<Incoming>) -> Response<WasiBody> {
        let Some((mount, rest)) = self.mounts.find(request.uri().path()) else {
            return plain(StatusCode::NOT_FOUND);
        };
        if !mount.prefix.is_empty() {
            let (Some(uri), Ok(prefix)) = (with_path(request.uri(), rest), HeaderValue::from_str(&mount.prefix)) else {
                return plain(StatusCode::BAD_REQUEST);
            };
            *request.uri_mut() = uri;
            request.headers_mut().insert("x-forwarded-prefix", prefix);
        }
        let (Some(bean), Ok((arguments, mut answer))) = (mount.bean.upgrade(), incoming_request(request)) else {
            return plain(StatusCode::BAD_REQUEST);
        };
        let (name, caller) = (bean.definition.name.clone(), Caller::default());
        let call = Call::new(bean, mount.function, arguments, caller.clone());

        // The call is a task of its own, so that a client that hangs up does not cut it short.
        let (report, mut failure) = oneshot::channel();
        tokio::spawn(async move {
            let running = async {
                let failure = call.run().await.err();
                failure.iter().for_each(|failure| failure.log());
                _ = report.send(failure.map(|failure| failure.kind()));
                caller.finish().await;
            };
            tokio::select! {
                () = running => {}
                _ = self.is_cut.wait_for(|is_cut| *is_cut) => {}
            }
        });
        let (answer, failure) = tokio::select! {
            biased;
            answer = &mut answer => match answer {
                Ok(answer) => (Some(answer), None),
                Err(_) => (None, failure.await.ok().flatten()),
            },
            failure = &mut failure => (answer.try_recv().ok(), failure.ok().flatten()),
        };
        match (answer, failure) {
            (Some(Ok(response)), _) => return response,
            (Some(Err(code)), _) => tracing::error!(bean = &*name, "It answered with the error {code:?}"),
            (None, None) => tracing::error!(bean = &*name, "It returned without setting a response"),
            (None, Some(FailureKind::Refused)) => return plain(StatusCode::SERVICE_UNAVAILABLE),
            (None, Some(_)) => {}
        }
        plain(StatusCode::INTERNAL_SERVER_ERROR)
    }
}

fn with_path(uri: &Uri, path: &str) -> Option<Uri> {
    let path = if path.is_empty() { "/" } else { path };
    let mut parts = uri.clone().into_parts();
    parts.path_and_query = Some(
        uri.query()
            .map_or(path.to_owned(), |query| format!("{path}?{query}"))
            .parse()
            .ok()?,
    );
    Uri::from_parts(parts).ok()
}

/// The client is told the status and nothing more. The cause is in the log.
fn plain(status: StatusCode) -> Response<WasiBody> {
    let body = Full::new(Bytes::from(format!("{status}\n")));
    let mut response = Response::new(body.map_err(|never| match never {}).boxed_unsync());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response
}
