//! Decides where a bean's requests, connections and datagrams may go. It does no I/O.

use std::net::IpAddr;

use super::Origin;

/// A bean's grants in `allow.http` and `allow.sockets`.
#[derive(Debug, Clone, Default)]
pub(crate) struct AllowList {
    pub granted: Vec<Origin>,
    /// What `tenants.allow` permits, if the host limits this bean's grants.
    pub host_limit: Option<Vec<Origin>>,
}

/// Why a target is denied. The variants are in the order in which they are checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Denial {
    NotGranted,
    Private,
    AboveHostLimit,
}

impl AllowList {
    /// `address` is what the target's host resolved to. Without it, this checks whether the host may be looked up.
    pub fn check(&self, target: &Origin, address: Option<IpAddr>) -> Result<(), Denial> {
        let allows =
            |entry: &Origin| entry.covers(target) && address.is_none_or(|address| entry.allows_address(address));
        if !self.granted.iter().any(|grant| grant.covers(target)) {
            return Err(Denial::NotGranted);
        }
        if !self.granted.iter().any(allows) {
            return Err(Denial::Private);
        }
        match &self.host_limit {
            Some(host_limit) if !host_limit.iter().any(allows) => Err(Denial::AboveHostLimit),
            _ => Ok(()),
        }
    }
}

impl Denial {
    /// Logs the denial with the manifest line that would allow it. `action` is a phrase such as "a request".
    pub fn log(self, bean: &str, action: &str, target: &Origin) {
        let (reason, table) = match self {
            Self::NotGranted => ("it is not granted", format!("[beans.{bean}]")),
            Self::Private => ("a wildcard does not cover private addresses", format!("[beans.{bean}]")),
            Self::AboveHostLimit => (
                "a wildcard of the host's does not cover private addresses",
                "the host's [tenants]".to_owned(),
            ),
        };
        let key = target.scheme().key();
        tracing::warn!(
            bean,
            "Denied {action} to {target}: {reason}. To allow it, add to {table}: allow.{key} = [\"{target}\"]"
        );
    }
}

#[cfg(test)]
mod tests {
    use super::super::Endpoint;
    use super::Denial::{AboveHostLimit, NotGranted, Private};
    use super::*;

    const PUBLIC: &str = "203.0.113.7";

    fn origin(text: &str) -> Origin {
        let endpoint = Endpoint::try_from(text.to_owned()).map(|endpoint| endpoint.0);
        endpoint.or_else(|_| Origin::try_from(text.to_owned())).unwrap()
    }

    fn check(granted: &str, host_limit: Option<&str>, target: &str, address: &str) -> Option<Denial> {
        let list = |text: &str| text.split_whitespace().map(origin).collect();
        let granted = list(granted);
        let host_limit = host_limit.map(list);
        AllowList { granted, host_limit }
            .check(&origin(target), Some(address.parse().unwrap()))
            .err()
    }

    #[test]
    fn a_socket_needs_its_protocol_host_and_port_granted() {
        for (granted, target, address, denial) in [
            ("tcp://db.example:5432", "tcp://db.example:5432", "10.0.0.5", None),
            (
                "tcp://db.example:5432",
                "tcp://10.0.0.5:5432",
                "10.0.0.5",
                Some(NotGranted),
            ),
            (
                "tcp://db.example:5432",
                "udp://db.example:5432",
                PUBLIC,
                Some(NotGranted),
            ),
            ("tcp://db.example:5432", "tcp://db.example:22", PUBLIC, Some(NotGranted)),
            ("https://db.example", "tcp://db.example:443", PUBLIC, Some(NotGranted)),
            ("udp://[0:0::1]:*", "udp://[::1]:9", "::1", None),
            ("tcp://10.0.0.5:1", "tcp://[::ffff:10.0.0.5]:1", "::ffff:10.0.0.5", None),
            ("tcp://*:*", "tcp://a.example:1", PUBLIC, None),
            ("tcp://*.example:1", "tcp://a.example:1", "192.168.0.1", Some(Private)),
            ("tcp://*.0.0.1:1", "tcp://127.0.0.1:1", "127.0.0.1", Some(Private)),
            ("udp://*:*", "udp://255.255.255.255:9", "255.255.255.255", Some(Private)),
            ("udp://*:*", "udp://[ff02::1]:9", "ff02::1", Some(Private)),
            (
                "tcp://*:* tcp://a.example:2",
                "tcp://a.example:1",
                "10.0.0.5",
                Some(Private),
            ),
            ("tcp://*:* tcp://a.example:2", "tcp://a.example:2", "10.0.0.5", None),
        ] {
            assert_eq!(check(granted, None, target, address), denial, "{granted} {target}");
        }
    }

    #[test]
    fn only_the_host_can_name_a_private_address_for_a_tenant() {
        let target = "https://own.example";
        for (granted, host_limit, address, denial) in [
            (target, "https://*", PUBLIC, None),
            (target, "https://*", "10.0.0.5", Some(AboveHostLimit)),
            (target, "https://*", "::ffff:127.0.0.1", Some(AboveHostLimit)),
            (
                target,
                "https://*.example https://other.example",
                "10.0.0.5",
                Some(AboveHostLimit),
            ),
            (target, target, "10.0.0.5", None),
            (target, "", PUBLIC, Some(AboveHostLimit)),
            ("https://*", target, "10.0.0.5", Some(Private)),
            ("", target, PUBLIC, Some(NotGranted)),
        ] {
            assert_eq!(
                check(granted, Some(host_limit), target, address),
                denial,
                "{granted} {host_limit} {address}"
            );
        }
    }
}
