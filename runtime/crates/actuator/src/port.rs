//! The endpoints' own port. It is open from before the migrations run until the beans have been destroyed, and is outside
//! the server's limits, so that probes are answered during a start, an overload and a drain.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::header::HOST;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use crate::Actuator;
use crate::responses::{problem_response, with_request_id};
use wasmboot_config::diagnostics::{Problem, io_reason};
use wasmboot_web::{Body, ConnectionHandler, Listener, Overflow};

const MAX_CONNECTIONS: usize = 128;
const MAX_BUFFER_BYTES: usize = 64 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection carries one request and then closes, so that nobody without the token can hold one for long.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(60);
/// A request with the token gets this much more, since a deployment can take long.
const AUTHORIZED_TIMEOUT: Duration = Duration::from_secs(3600);

/// One application's use of a port.
pub(crate) struct PortBinding {
    address: SocketAddr,
    /// An application that is only checked or called does not listen.
    is_serving: bool,
    persistent: Option<Arc<PersistentManagementPort>>,
    port: Mutex<Option<Arc<Port>>>,
}

/// A listening port, which closes when it is dropped.
pub(crate) struct Port {
    /// It differs from the listener's address if it asks for port 0.
    configured_address: SocketAddr,
    listener: Listener,
    target: Target,
}

/// The actuator that a port's requests go to. A reload replaces it.
#[derive(Clone)]
struct Target(Arc<Mutex<Weak<Actuator>>>);

/// The service with which `wasmboot dev` keeps the port open from one application to the next.
#[derive(Default)]
pub struct PersistentManagementPort(Mutex<Option<Arc<Port>>>);

impl PersistentManagementPort {
    fn find(&self, address: SocketAddr) -> Option<Arc<Port>> {
        self.0.lock().clone().filter(|port| port.configured_address == address)
    }

    pub(crate) fn replace(&self, port: Option<Arc<Port>>) {
        *self.0.lock() = port;
    }
}

impl PortBinding {
    pub fn new(address: SocketAddr, is_serving: bool, persistent: Option<Arc<PersistentManagementPort>>) -> Self {
        Self {
            address,
            is_serving,
            persistent,
            port: Mutex::default(),
        }
    }

    /// A persistent port goes on serving the previous application until [`take_over`](Self::take_over).
    pub fn open(&self, actuator: &Actuator) -> Result<(), Problem> {
        let mut port = self.port.lock();
        if !self.is_serving || port.is_some() {
            return Ok(());
        }
        *port = self
            .persistent
            .as_ref()
            .and_then(|persistent| persistent.find(self.address));
        if port.is_some() {
            return Ok(());
        }
        let opened = Port::listen(self.address, actuator).map_err(|error| {
            let message = format!(
                "cannot listen on {} for the endpoints: {}",
                self.address,
                io_reason(&error)
            );
            let setting = actuator.settings.server.port.as_ref();
            Problem::error("cannot-listen", message)
                .at(setting.and_then(|setting| setting.place.as_ref()))
                .fix("choose another `management.server.port` or `management.server.address`")
        })?;
        tracing::info!("The endpoints are at {}{}", opened.url(), actuator.base_path);
        *port = Some(Arc::new(opened));
        Ok(())
    }

    /// Sends the port's requests to this actuator from now on, and returns the port.
    pub fn take_over(&self, actuator: &Actuator) -> Option<Arc<Port>> {
        let port = self.port.lock().clone()?;
        *port.target.0.lock() = actuator.this.clone();
        Some(port)
    }

    pub fn close(&self) {
        self.port.lock().take();
    }
}

impl Port {
    fn listen(address: SocketAddr, actuator: &Actuator) -> std::io::Result<Self> {
        let socket = std::net::TcpListener::bind(address)?;
        socket.set_nonblocking(true)?;
        let target = Target(Arc::new(Mutex::new(actuator.this.clone())));
        Ok(Self {
            configured_address: address,
            listener: Listener::start(TcpListener::from_std(socket)?, target.clone())?,
            target,
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.listener.address())
    }
}

impl ConnectionHandler for Target {
    fn max_connections(&self) -> usize {
        MAX_CONNECTIONS
    }

    fn when_full(&self) -> Overflow {
        Overflow::Wait
    }

    fn serve(
        &self,
        stream: TcpStream,
        _: SocketAddr,
        _: watch::Receiver<bool>,
    ) -> impl Future<Output = ()> + Send + 'static {
        self.clone().serve_connection(stream)
    }
}

impl Target {
    async fn serve_connection(self, stream: TcpStream) {
        let has_token = AtomicBool::new(false);
        let service = service_fn(|request| self.answer(request, &has_token));
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_BUFFER_BYTES)
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = std::pin::pin!(connection);
        let has_timed_out = tokio::time::timeout(CONNECTION_TIMEOUT, &mut connection).await.is_err();
        if has_timed_out && has_token.load(Ordering::Relaxed) {
            _ = tokio::time::timeout(AUTHORIZED_TIMEOUT, connection).await;
        }
    }

    async fn answer(
        &self,
        request: Request<Incoming>,
        has_token: &AtomicBool,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let body = Body::new(body);
        let host = head.headers.get(HOST).and_then(|host| host.to_str().ok());
        let origin = format!("http://{}", host.unwrap_or_default());
        let actuator = self.0.lock().upgrade();
        let response = match actuator {
            Some(actuator) => {
                has_token.store(actuator.has_token(&head), Ordering::Relaxed);
                actuator.answer(&head, body, &origin).await
            }
            None => problem_response(StatusCode::SERVICE_UNAVAILABLE, "No application is running."),
        };
        let id = format!("{:016x}", getrandom::u64().unwrap_or_default());
        Ok(with_request_id(response, &id).map(Full::new))
    }
}
