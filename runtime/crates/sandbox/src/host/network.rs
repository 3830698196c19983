//! Enforces `allow.sockets` for one instance.
//!
//! A guest connects to an address, and grants name hosts. So an address is also checked under each name that this instance
//! has resolved to it.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use parking_lot::Mutex;
use wasmboot_config::policy::Policy;
use wasmtime_wasi::sockets::SocketAddrUse;

use super::origin::{Scheme, is_name};
use super::{Denial, Origin};
use crate::Grants;

/// An instance remembers this many resolved addresses, and forgets the oldest.
const MAX_RESOLVED: usize = 128;

pub(crate) struct Network {
    bean: Arc<str>,
    grants: Arc<Grants>,
    resolved: Mutex<VecDeque<(IpAddr, String)>>,
}

#[derive(Clone, Copy)]
pub(super) enum LookupError {
    Invalid,
    Denied,
    Unknown,
}

/// The system's resolver blocks, and a tenant may own a name server that never answers.
pub(super) async fn resolve(host: &str, port: u16, policy: &Arc<Policy>) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(vec![(address, port).into()]);
    }
    let target = (host.to_owned(), port);
    policy
        .run_blocking(move || target.to_socket_addrs().map(Iterator::collect))
        .await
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
        let is_wildcard = address.ip().is_unspecified() && address.port() == 0;
        let check_and_log = |scheme, action| match self.check(scheme, address) {
            Ok(()) => true,
            Err((denial, target)) => {
                denial.log(&self.bean, action, &target);
                false
            }
        };
        match usage {
            SocketAddrUse::TcpConnect => check_and_log(Scheme::Tcp, "a connection"),
            SocketAddrUse::UdpSend => check_and_log(Scheme::Udp, "a datagram"),
            // Anyone can send a datagram, so a denied one is not logged.
            SocketAddrUse::UdpReceive => self.check(Scheme::Udp, address).is_ok(),
            // This is the start of a connection, since `sockets` refuses a guest's own `bind`.
            SocketAddrUse::TcpBind if is_wildcard => true,
            SocketAddrUse::UdpBind if is_wildcard => {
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

    /// Checks the address itself and each of its names. The error is the denial from the latest stage of the check.
    fn check(&self, scheme: Scheme, address: SocketAddr) -> Result<(), (Denial, Origin)> {
        let ip = address.ip().to_canonical();
        let check_host = |host: &str| {
            let target = Origin::new(scheme, host, Some(address.port()));
            let checked = self.grants.allow_list.check(&target, Some(ip));
            checked.map_err(|denial| (denial, target))
        };
        let Err(mut error) = check_host(&ip.to_string()) else {
            return Ok(());
        };
        for (_, name) in self.resolved.lock().iter().filter(|(resolved, _)| *resolved == ip) {
            match check_host(name) {
                Ok(()) => return Ok(()),
                Err(other) if other.0 >= error.0 => error = other,
                Err(_) => {}
            }
        }
        Err(error)
    }

    fn socket_grants(&self) -> impl Iterator<Item = &Origin> {
        let all = self.grants.allow_list.granted.iter();
        all.filter(|grant| matches!(grant.scheme(), Scheme::Tcp | Scheme::Udp))
    }

    /// Returns only the addresses that the bean may then use. A name that no grant covers is not sent to any resolver.
    pub(super) async fn look_up(self: Arc<Self>, name: String) -> Result<Vec<IpAddr>, LookupError> {
        if let Ok(address) = name.trim_matches(['[', ']']).parse() {
            return Ok(vec![address]);
        }
        if !is_name(&name) {
            return Err(LookupError::Invalid);
        }
        let allow_list = &self.grants.allow_list;
        let targets = self.socket_grants().map(|grant| grant.with_host(&name));
        let targets: Vec<Origin> = targets
            .filter(|target| allow_list.check(target, None).is_ok())
            .collect();
        if targets.is_empty() {
            self.deny(&format!("a look-up of {name}"), &format!("tcp://{name}:PORT"));
            return Err(LookupError::Denied);
        }
        let found = resolve(&name, 0, &self.grants.policy)
            .await
            .map_err(|_| LookupError::Unknown)?;
        let found: Vec<IpAddr> = found
            .iter()
            .take(MAX_RESOLVED)
            .map(|address| address.ip().to_canonical())
            .collect();
        let is_usable = |address: &IpAddr| {
            targets
                .iter()
                .any(|target| allow_list.check(target, Some(*address)).is_ok())
        };
        let usable: Vec<IpAddr> = found.iter().copied().filter(is_usable).collect();
        if usable.is_empty() {
            let denial = allow_list
                .check(&targets[0], found.first().copied())
                .err()
                .ok_or(LookupError::Unknown)?;
            denial.log(&self.bean, "a connection", &targets[0]);
            return Err(LookupError::Denied);
        }
        let mut resolved = self.resolved.lock();
        resolved.retain(|(_, known)| *known != name);
        for address in &usable {
            resolved.push_front((*address, name.clone()));
        }
        resolved.truncate(MAX_RESOLVED);
        Ok(usable)
    }

    fn deny(&self, action: &str, grant: &str) {
        let bean = &*self.bean;
        tracing::warn!(
            bean,
            "Denied {action}: it is not granted. To allow it, add to [beans.{bean}]: allow.sockets = [\"{grant}\"]"
        );
    }

    pub(super) fn deny_listening(&self) {
        tracing::warn!(
            bean = &*self.bean,
            "Denied a socket a port of its own. No grant allows listening: serve HTTP or WebSockets through a route"
        );
    }
}
