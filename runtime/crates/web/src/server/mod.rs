//! The network side: the port, its connections, and what happens to each request at their edge.

mod activity;
mod compression;
mod confinement;
mod connection;
mod edge;
mod forwarded;
#[cfg(test)]
mod fuzz;
mod handover;
mod observation;
mod port;
mod protection;
pub(super) mod tls;

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use tokio::net::TcpSocket;
use tokio::time::Instant;

pub(super) use forwarded::Client;
pub(super) use protection::Framing;

use super::WebType;
use super::filters::Filter;
use super::sessions::Sessions;
use super::site::Site;
use port::Port;
use wasmboot_config::diagnostics::{Problem, io_reason};
use wasmboot_core::context::{RouteReport, Server, lock};

type Bound = (SocketAddr, Port);

const BACKLOG: u32 = 1024;

pub(super) struct HttpServer {
    web_type: WebType,
    site: Arc<Site>,
    /// A restart comes back on the same port, also where the first was left to the system.
    address: SocketAddr,
    /// Bound but not listening, so that a client is refused until the beans are ready.
    reserved: Option<TcpSocket>,
    port: Option<Port>,
}

/// A port and sessions that outlive the applications behind them, for `wasmboot dev`.
#[derive(Default)]
pub struct KeptPort {
    pub(super) sessions: Arc<Sessions>,
    /// With the address as it was configured.
    open: Mutex<Option<Bound>>,
    /// The site of the application that has started last, with its port if it needs another.
    next: Mutex<Option<(Arc<Site>, Option<Bound>)>>,
}

impl KeptPort {
    fn address_for(&self, configured: SocketAddr) -> Option<SocketAddr> {
        lock(&self.open)
            .as_ref()
            .filter(|(known, _)| *known == configured)
            .map(|(_, port)| port.address)
    }

    /// Sends new requests to the application that has started last. If none has a server, the port closes.
    pub async fn swap(&self) {
        let next = lock(&self.next).take();
        let replaced = match next {
            Some((site, None)) => return lock(&self.open).iter().for_each(|(_, port)| port.serve(site.clone())),
            next => std::mem::replace(&mut *lock(&self.open), next.and_then(|(_, port)| port)),
        };
        if let Some((_, port)) = replaced {
            port.close(Some(Instant::now() + std::time::Duration::from_secs(30)))
                .await;
        }
    }
}

impl HttpServer {
    pub fn new(web_type: WebType, site: Site) -> Self {
        let address = SocketAddr::new(site.settings.address.0, *site.settings.port);
        Self {
            web_type,
            site: Arc::new(site),
            address,
            reserved: None,
            port: None,
        }
    }

    fn bind(&self) -> io::Result<TcpSocket> {
        let socket = if self.address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        // On Unix this only allows a restart while old connections linger. On Windows it would share the port.
        socket.set_reuseaddr(cfg!(unix))?;
        self.site
            .customizers
            .iter()
            .try_for_each(|customizer| customizer.socket(&socket))?;
        socket.bind(self.address)?;
        Ok(socket)
    }

    fn listen(&mut self) -> Result<Port, Problem> {
        let socket = self.reserved.take().map_or_else(|| self.bind(), Ok);
        let port = socket
            .and_then(|socket| Port::open(socket.listen(BACKLOG)?, self.site.clone()))
            .map_err(|error| self.explain(&error))?;

        tracing::info!("Listening on {}", self.site.settings.url(port.address));
        Ok(port)
    }

    fn explain(&self, error: &io::Error) -> Problem {
        let (address, port, host) = (self.address, &self.site.settings.port, &self.site.settings.address);
        let cannot = || {
            Problem::error(
                "cannot-listen",
                format!("cannot listen on {address}: {}", io_reason(error)),
            )
        };
        match error.kind() {
            io::ErrorKind::AddrInUse => Problem::error(
                "port-in-use",
                format!("port {} is already in use on {}", address.port(), address.ip()),
            )
            .at(&port.place)
            .fix(format!(
                "stop what listens there, or choose another: --server.port={}",
                address.port().checked_add(1).unwrap_or(8080)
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
            WebType::Reactive => "reactive",
        }
    }

    fn routes(&self) -> Vec<RouteReport> {
        self.site
            .access
            .report()
            .chain(self.site.filters.iter().map(Filter::report))
            .chain(self.site.table.report())
            .collect()
    }

    fn reserve(&mut self) -> Result<(), Problem> {
        if self.site.mount.is_none()
            && self
                .site
                .kept_port
                .as_ref()
                .and_then(|kept| kept.address_for(self.address))
                .is_none()
        {
            self.reserved = Some(self.bind().map_err(|error| self.explain(&error))?);
        }
        Ok(())
    }

    fn start(&mut self) -> Result<SocketAddr, Problem> {
        if let Some(mount) = &self.site.mount {
            self.site.open();
            *lock(&mount.site) = Some(self.site.clone());
            return Ok(mount.address);
        }
        let kept = self.site.kept_port.clone();
        let (address, port) = match kept.as_ref().and_then(|kept| kept.address_for(self.address)) {
            Some(address) => (address, None),
            None => self.listen().map(|port| (port.address, Some(port)))?,
        };
        self.site.open();
        match kept {
            Some(kept) => *lock(&kept.next) = Some((self.site.clone(), port.map(|port| (self.address, port)))),
            None => (self.port, self.address) = (port, address),
        }
        Ok(address)
    }

    async fn stop(&mut self, deadline: Option<Instant>) {
        self.site
            .kept_port
            .iter()
            .for_each(|kept| drop(lock(&kept.next).take_if(|(site, _)| Arc::ptr_eq(site, &self.site))));
        match self.port.take() {
            Some(port) => port.close(deadline).await,
            None => self.site.drain(deadline).await,
        }
        self.site.mount.iter().for_each(|mount| mount.cut());
    }
}

/// An application that is dropped without being closed leaves no task behind.
impl Drop for HttpServer {
    fn drop(&mut self) {
        self.site.cut();
        self.site.mount.iter().for_each(|mount| mount.cut());
    }
}
