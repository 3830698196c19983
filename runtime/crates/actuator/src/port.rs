//! The endpoints' own port. It is open from before the migrations run until the beans have ended, and outside the server's
//! limits, so that probes are answered during a start, an overload and a drain.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use http::{Request, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use super::Actuator;
use super::requests::refusal;
use wasmboot_config::diagnostics::{BoxError, Problem, io_reason};
use wasmboot_core::context::lock;

const MOST_CONNECTIONS: usize = 128;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection carries one request, so that none can be held for long without the token. A deployment takes longer.
const LONGEST_CONNECTION: Duration = Duration::from_secs(60);

type Current = Arc<Mutex<Weak<Actuator>>>;

/// It closes when it is dropped.
pub(super) struct Port {
    configured: SocketAddr,
    pub address: SocketAddr,
    current: Current,
    accepting: JoinHandle<()>,
}

/// A port that outlives the applications behind it, for `wasmboot dev`.
#[derive(Default)]
pub struct KeptManagementPort(Mutex<Option<Arc<Port>>>);

impl KeptManagementPort {
    pub(super) fn find(&self, configured: SocketAddr) -> Option<Arc<Port>> {
        lock(&self.0).clone().filter(|port| port.configured == configured)
    }

    pub(super) fn keep(&self, port: Option<Arc<Port>>) {
        *lock(&self.0) = port;
    }
}

impl Port {
    pub fn open(configured: SocketAddr, actuator: Weak<Actuator>) -> Result<Arc<Self>, Problem> {
        let bound = std::net::TcpListener::bind(configured).and_then(|listener| {
            listener.set_nonblocking(true)?;
            Ok((listener.local_addr()?, TcpListener::from_std(listener)?))
        });
        let (address, listener) = bound.map_err(|error| {
            Problem::error(
                "cannot-listen",
                format!("cannot listen on {configured} for the endpoints: {}", io_reason(&error)),
            )
            .fix("choose another `management.server.port` or `management.server.address`")
        })?;
        let current = Arc::new(Mutex::new(actuator));
        Ok(Arc::new(Self {
            configured,
            address,
            accepting: tokio::spawn(accept(listener, current.clone())),
            current,
        }))
    }

    pub fn serve(&self, actuator: Weak<Actuator>) {
        *lock(&self.current) = actuator;
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn accept(listener: TcpListener, current: Current) {
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => _ = connections.spawn(speak(stream, current.clone())),
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
        while connections.try_join_next().is_some() {}
        if connections.len() >= MOST_CONNECTIONS {
            connections.join_next().await;
        }
    }
}

async fn speak(stream: TcpStream, current: Current) {
    let has_token = &AtomicBool::new(false);
    let answer = |request: Request<Incoming>| {
        let actuator = lock(&current).upgrade();
        async move {
            let (head, body) = request
                .map(|body| body.map_err(BoxError::from).boxed_unsync())
                .into_parts();
            let origin = format!(
                "http://{}",
                head.headers
                    .get("host")
                    .and_then(|host| host.to_str().ok())
                    .unwrap_or_default()
            );
            let response = match actuator {
                Some(actuator) => {
                    has_token.store(actuator.has_token(&head), Ordering::Relaxed);
                    actuator.answer(&head, body, &origin).await
                }
                None => refusal(StatusCode::SERVICE_UNAVAILABLE, "No application is running."),
            };
            let id = format!("{:016x}", getrandom::u64().unwrap_or_default());
            Ok::<_, Infallible>(Actuator::identified(response, &id).map(Full::new))
        }
    };
    let mut builder = http1::Builder::new();
    builder
        .keep_alive(false)
        .max_buf_size(64 << 10)
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT);
    let mut serving = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service_fn(answer)));
    if tokio::time::timeout(LONGEST_CONNECTION, &mut serving).await.is_err() && has_token.load(Ordering::Relaxed) {
        _ = tokio::time::timeout(LONGEST_CONNECTION * 60, serving).await;
    }
}
