//! Holds an instance's sockets to `allow.sockets`.
//!
//! A guest connects to an address, and grants name hosts. So an address also goes by the names under which this instance
//! has looked it up.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, PoisonError};

use wasmtime_wasi::sockets::SocketAddrUse;

use super::origin::{Scheme, is_name};
use super::{Denial, Origin};
use crate::Grants;
use wasmboot_config::tenancy;

/// The oldest are forgotten.
const MOST_RESOLVED: usize = 128;

pub(crate) struct Network {
    bean: Arc<str>,
    grants: Arc<Grants>,
    resolved: Mutex<VecDeque<(IpAddr, String)>>,
}

#[derive(Clone, Copy)]
pub(super) enum Unresolved {
    Invalid,
    Denied,
    Unknown,
}

/// The system's resolver blocks, and a tenant may own a name server that never answers.
pub(super) async fn resolve(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let target = (host.to_owned(), port);
    tenancy::run_blocking(move || target.to_socket_addrs().map(Iterator::collect)).await
}

impl Network {
    pub fn new(bean: Arc<str>, grants: Arc<Grants>) -> Self {
        Self {
            bean,
            grants,
            resolved: Mutex::default(),
        }
    }

    pub fn allows(&self, address: SocketAddr, usage: SocketAddrUse) -> bool {
        let is_any = address.ip().is_unspecified() && address.port() == 0;
        let logged = |scheme, what| {
            let checked = self.check(scheme, address);
            checked
                .inspect_err(|(denial, target)| denial.log(&self.bean, what, target))
                .is_ok()
        };
        match usage {
            SocketAddrUse::TcpConnect => logged(Scheme::Tcp, "a connection"),
            SocketAddrUse::UdpSend => logged(Scheme::Udp, "a datagram"),
            // Anybody can send one, so it is not worth a line.
            SocketAddrUse::UdpReceive => self.check(Scheme::Udp, address).is_ok(),
            // This is the start of a connection, since `sockets` refuses a guest's own `bind`.
            SocketAddrUse::TcpBind if is_any => true,
            SocketAddrUse::UdpBind if is_any => {
                let is_granted = self.socket_grants().any(|grant| grant.scheme() == Scheme::Udp);
                if !is_granted {
                    self.deny("a UDP socket", "udp://HOST:PORT");
                }
                is_granted
            }
            SocketAddrUse::TcpBind | SocketAddrUse::UdpBind | SocketAddrUse::TcpListen | SocketAddrUse::TcpAccept => {
                self.deny_listening();
                false
            }
        }
    }

    /// The error is that of the name that came furthest.
    fn check(&self, scheme: Scheme, address: SocketAddr) -> Result<(), (Denial, Origin)> {
        let (ip, resolved) = (
            address.ip().to_canonical(),
            self.resolved.lock().unwrap_or_else(PoisonError::into_inner),
        );
        let check = |host: &str| {
            let target = Origin::new(scheme, host, Some(address.port()));
            self.grants
                .reach
                .check(&target, Some(ip))
                .map_err(|denial| (denial, target))
        };
        let names = resolved.iter().filter(|(known, _)| *known == ip);
        names.fold(check(&ip.to_string()), |so_far, (_, name)| {
            match (so_far, check(name)) {
                (Err(first), Err(second)) => Err(std::cmp::max_by_key(first, second, |(denial, _)| *denial)),
                _ => Ok(()),
            }
        })
    }

    fn socket_grants(&self) -> impl Iterator<Item = &Origin> {
        let all = self.grants.reach.granted.iter();
        all.filter(|grant| matches!(grant.scheme(), Scheme::Tcp | Scheme::Udp))
    }

    /// Gives only the addresses that the bean may then use. A name that no grant covers is not sent to any resolver.
    pub(super) async fn look_up(self: Arc<Self>, name: String) -> Result<Vec<IpAddr>, Unresolved> {
        if let Ok(address) = name.trim_matches(['[', ']']).parse() {
            return Ok(vec![address]);
        }
        if !is_name(&name) {
            return Err(Unresolved::Invalid);
        }
        let reach = &self.grants.reach;
        let targets = self.socket_grants().map(|grant| grant.with_host(&name));
        let targets: Vec<Origin> = targets.filter(|target| reach.check(target, None).is_ok()).collect();
        if targets.is_empty() {
            self.deny(&format!("a look-up of {name}"), &format!("tcp://{name}:PORT"));
            return Err(Unresolved::Denied);
        }
        let found = resolve(&name, 0).await.map_err(|_| Unresolved::Unknown)?;
        let found: Vec<IpAddr> = found
            .iter()
            .take(MOST_RESOLVED)
            .map(|at| at.ip().to_canonical())
            .collect();
        let is_usable = |address: &IpAddr| targets.iter().any(|target| reach.check(target, Some(*address)).is_ok());
        let usable: Vec<IpAddr> = found.iter().copied().filter(is_usable).collect();
        if usable.is_empty() {
            let denial = reach
                .check(&targets[0], found.first().copied())
                .err()
                .ok_or(Unresolved::Unknown)?;
            denial.log(&self.bean, "a connection", &targets[0]);
            return Err(Unresolved::Denied);
        }
        let mut resolved = self.resolved.lock().unwrap_or_else(PoisonError::into_inner);
        resolved.retain(|(_, known)| *known != name);
        usable
            .iter()
            .for_each(|address| resolved.push_front((*address, name.clone())));
        resolved.truncate(MOST_RESOLVED);
        Ok(usable)
    }

    fn deny(&self, what: &str, grant: &str) {
        let bean = &*self.bean;
        tracing::warn!(
            bean,
            "Denied {what}: it is not granted. To allow it, add to [beans.{bean}]: allow.sockets = [\"{grant}\"]"
        );
    }

    pub(super) fn deny_listening(&self) {
        tracing::warn!(
            bean = &*self.bean,
            "Denied a socket a port of its own. No grant allows listening: serve HTTP or WebSockets through a route"
        );
    }
}
