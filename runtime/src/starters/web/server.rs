//! The listening socket, its connections, and draining them.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::dispatch::Dispatcher;
use super::mounts::Mounts;
use super::{ServerSettings, WebType};
use crate::context::{Server, until};
use crate::diagnostics::{Problem, io_reason};

const BACKLOG: u32 = 1024;

pub(super) struct HttpServer {
    web_type: WebType,
    settings: ServerSettings,
    mounts: Arc<Mounts>,
    /// Bound but not listening, so that a client is refused until the beans are ready.
    reserved: Option<TcpSocket>,
    serving: Option<Serving>,
}

/// Dropping it ends the server at once.
struct Serving {
    is_draining: watch::Sender<bool>,
    is_cut: watch::Sender<bool>,
    accepting: JoinHandle<()>,
}

impl HttpServer {
    pub fn new(web_type: WebType, settings: ServerSettings, mounts: Mounts) -> Self {
        Self {
            web_type,
            settings,
            mounts: Arc::new(mounts),
            reserved: None,
            serving: None,
        }
    }

    fn address(&self) -> SocketAddr {
        SocketAddr::new(self.settings.address.0, *self.settings.port)
    }

    fn bind(&self) -> io::Result<TcpSocket> {
        let socket = if self.address().is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        // On Unix this only allows a restart while old connections linger. On Windows it would share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(self.address())?;
        Ok(socket)
    }

    fn explain(&self, error: &io::Error) -> Problem {
        let (address, ServerSettings { port, address: host }) = (self.address(), &self.settings);
        let cannot = || {
            Problem::error(
                "cannot-listen",
                format!("cannot listen on {address}: {}", io_reason(error)),
            )
        };
        match error.kind() {
            io::ErrorKind::AddrInUse => Problem::error(
                "port-in-use",
                format!("port {} is already in use on {}", port.value, address.ip()),
            )
            .at(&port.place)
            .fix(format!(
                "stop what listens there, or choose another: --server.port={}",
                port.checked_add(1).unwrap_or(8080)
            )),
            io::ErrorKind::PermissionDenied => cannot().at(&port.place).fix("choose a port from 1024 up"),
            _ => cannot()
                .at(&host.place)
                .fix("set `server.address` to an address of this machine"),
        }
    }
}

#[async_trait]
impl Server for HttpServer {
    fn kind(&self) -> &'static str {
        match self.web_type {
            WebType::None => "none",
            WebType::Blocking => "blocking",
        }
    }

    fn routes(&self) -> Vec<(String, String)> {
        self.mounts.routes()
    }

    fn reserve(&mut self) -> Result<(), Problem> {
        self.reserved = Some(self.bind().map_err(|error| self.explain(&error))?);
        Ok(())
    }

    fn start(&mut self) -> Result<SocketAddr, Problem> {
        let socket = self.reserved.take().map_or_else(|| self.bind(), Ok);
        let listening = socket
            .and_then(|socket| socket.listen(BACKLOG))
            .and_then(|listener| Ok((listener.local_addr()?, listener)));
        let (address, listener) = listening.map_err(|error| self.explain(&error))?;
        // A restart comes back on the same port, also where the first was left to the system.
        self.settings.port.value = address.port();
        let (is_draining, is_cut) = (watch::Sender::new(false), watch::Sender::new(false));
        let dispatcher = Dispatcher {
            mounts: self.mounts.clone(),
            is_cut: is_cut.subscribe(),
        };
        let accepting = tokio::spawn(accept(listener, dispatcher, is_draining.subscribe()));
        self.serving = Some(Serving {
            is_draining,
            is_cut,
            accepting,
        });
        tracing::info!("Listening on http://{address}");
        Ok(address)
    }

    async fn stop(&mut self, deadline: Option<Instant>) {
        let Some(Serving {
            is_draining,
            is_cut,
            accepting,
        }) = self.serving.take()
        else {
            return;
        };
        is_draining.send_replace(true);
        _ = accepting.await;
        if until(deadline, is_cut.closed()).await.is_none() {
            tracing::warn!(
                "Requests are still running after `app.lifecycle.timeout-per-shutdown-phase`, and are cut off"
            );
            is_cut.send_replace(true);
            is_cut.closed().await;
        }
    }
}

async fn turns_true(flag: &mut watch::Receiver<bool>) {
    _ = flag.wait_for(|flag| *flag).await;
}

async fn accept(listener: TcpListener, dispatcher: Dispatcher, mut is_draining: watch::Receiver<bool>) {
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = turns_true(&mut is_draining) => return,
        };
        match accepted {
            Ok((stream, _)) => drop(tokio::spawn(serve(stream, dispatcher.clone(), is_draining.clone()))),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            // Usually there are no descriptors left, and trying again at once would only spin.
            Err(error) => {
                tracing::warn!("Cannot accept a connection: {}", io_reason(&error));
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve(stream: TcpStream, dispatcher: Dispatcher, mut is_draining: watch::Receiver<bool>) {
    _ = stream.set_nodelay(true);
    let mut is_cut = dispatcher.is_cut.clone();
    let service = service_fn(move |request| {
        let answering = dispatcher.clone().answer(request);
        async { Ok::<_, Infallible>(answering.await) }
    });
    // The timer gives a client 30 seconds for a request's headers.
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    tokio::select! {
        biased;
        _ = connection.as_mut() => return,
        () = turns_true(&mut is_draining) => connection.as_mut().graceful_shutdown(),
    }
    tokio::select! {
        _ = connection => {}
        () = turns_true(&mut is_cut) => {}
    }
}
