//! The network side: the port, its connections, and each request's way into a site.

mod activity;
mod admission;
mod batching;
mod connection;
mod forwarded;
#[cfg(test)]
mod fuzz;
mod handover;
mod lingering;
mod listener;
mod port;
mod reload;
mod request;
mod responding;
pub(crate) mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::net::TcpSocket;
use tokio::time::Instant;

pub(crate) use forwarded::Client;
pub use listener::{ConnectionHandler, Listener, OpenConnections, Overflow};
pub use reload::PersistentPort;

use crate::dispatch::filters::Filter;
use crate::site::Site;
use crate::tenants::Mount;
use crate::{ServerCustomizer, Web, WebType};
use port::Port;
use wasmboot_config::diagnostics::{Problem, io_reason};
use wasmboot_core::context::{RouteReport, Server};

const BACKLOG: u32 = 4096;

/// Puts a site behind a port: its own, the one that `wasmboot dev` keeps open, or that of a host.
pub(crate) struct HttpServer {
    web_type: WebType,
    site: Arc<Site>,
    customizers: Vec<Arc<dyn ServerCustomizer>>,
    persistent_port: Option<Arc<PersistentPort>>,
    mount: Option<Arc<Mount>>,
    /// A restart comes back on the same port, even if the system chose that at the first start.
    address: SocketAddr,
    /// Bound but not listening, so that clients are refused until the beans are ready.
    reserved: Option<TcpSocket>,
    port: Option<Port>,
}

impl HttpServer {
    pub fn new(web: &Web, web_type: WebType, site: Site) -> Self {
        Self {
            web_type,
            address: SocketAddr::new(site.settings.address.0, *site.settings.port),
            site: Arc::new(site),
            customizers: web.extensions.customizers.clone(),
            persistent_port: web.persistent_port.clone(),
            mount: web.mount.clone(),
            reserved: None,
            port: None,
        }
    }

    /// Returns the address of the persistent port, if that is open and fits the settings.
    fn reusable_address(&self) -> Option<SocketAddr> {
        self.persistent_port.as_ref()?.address_for(self.address)
    }

    fn bind(&self) -> io::Result<TcpSocket> {
        let socket = match self.address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        // On Unix this only allows a restart while old connections linger. On Windows it would share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        for customizer in &self.customizers {
            customizer.socket(&socket)?;
        }
        socket.bind(self.address)?;
        Ok(socket)
    }

    fn listen(&mut self) -> io::Result<Port> {
        let socket = match self.reserved.take() {
            Some(socket) => socket,
            None => self.bind()?,
        };
        let port = Port::open(socket.listen(BACKLOG)?, self.site.clone())?;
        tracing::info!("Listening on {}", self.site.settings.url(port.address()));
        Ok(port)
    }

    fn listen_problem(&self, error: &io::Error) -> Problem {
        let address = self.address;
        let settings = &self.site.settings;
        if error.kind() == io::ErrorKind::AddrInUse {
            let message = format!("port {} is already in use on {}", address.port(), address.ip());
            let other_port = address.port().checked_add(1).unwrap_or(8080);
            let fix = format!("stop what listens there, or choose another: --server.port={other_port}");
            return Problem::error("port-in-use", message).at(&settings.port.place).fix(fix);
        }
        let problem = Problem::error(
            "cannot-listen",
            format!("cannot listen on {address}: {}", io_reason(error)),
        );
        if error.kind() == io::ErrorKind::PermissionDenied {
            return problem.at(&settings.port.place).fix("choose a port from 1024 up");
        }
        problem
            .at(&settings.address.place)
            .fix("set `server.address` to an address of this machine")
    }
}

#[async_trait]
impl Server for HttpServer {
    fn kind(&self) -> &'static str {
        match self.web_type {
            WebType::None => "none",
            WebType::Blocking => "blocking",
            WebType::Reactive => "reactive",
        }
    }

    fn routes(&self) -> Vec<RouteReport> {
        let mut rows = self.site.access.report();
        rows.extend(self.site.dispatcher.filters.iter().map(Filter::report));
        rows.extend(self.site.dispatcher.routes.report());
        rows
    }

    fn reserve(&mut self) -> Result<(), Problem> {
        if self.mount.is_none() && self.reusable_address().is_none() {
            self.reserved = Some(self.bind().map_err(|error| self.listen_problem(&error))?);
        }
        Ok(())
    }

    fn start(&mut self) -> Result<SocketAddr, Problem> {
        if let Some(mount) = &self.mount {
            self.site.open();
            return Ok(mount.attach(self.site.clone()));
        }
        let (address, new_port) = match self.reusable_address() {
            Some(address) => (address, None),
            None => {
                let port = self.listen().map_err(|error| self.listen_problem(&error))?;
                (port.address(), Some(port))
            }
        };
        self.site.open();
        if let Some(persistent_port) = &self.persistent_port {
            persistent_port.stage(self.site.clone(), self.address, new_port);
        } else {
            self.port = new_port;
            self.address = address;
        }
        Ok(address)
    }

    async fn stop(&mut self, deadline: Option<Instant>) {
        if let Some(persistent_port) = &self.persistent_port {
            persistent_port.unstage(&self.site);
        }
        match self.port.take() {
            Some(port) => port.close(deadline).await,
            None => self.site.drain(deadline).await,
        }
        if let Some(mount) = &self.mount {
            mount.abort();
        }
    }
}

/// An application that is dropped without being closed leaves no task behind.
impl Drop for HttpServer {
    fn drop(&mut self) {
        self.site.load.abort();
        if let Some(mount) = &self.mount {
            mount.abort();
        }
    }
}
