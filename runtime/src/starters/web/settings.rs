//! `[server]`, and `app.web`.

use std::net::{IpAddr, Ipv4Addr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::environment::Located;

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(crate) struct ServerSettings {
    /// The port to listen on. 0 takes a free one.
    pub port: Located<u16>,
    /// The address to listen on. `0.0.0.0` accepts requests from other machines.
    pub address: Located<Address>,
}

impl Default for ServerSettings {
    fn default() -> Self {
        Self {
            port: Located {
                value: 8080,
                place: None,
            },
            address: Located {
                value: Address(Ipv4Addr::LOCALHOST.into()),
                place: None,
            },
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub(crate) struct Address(pub IpAddr);

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = if text.eq_ignore_ascii_case("localhost") {
            "127.0.0.1"
        } else {
            text.trim_matches(['[', ']'])
        };
        address
            .parse()
            .map(Self)
            .map_err(|_| "write an IP address without a port, such as 127.0.0.1, 0.0.0.0 or ::")
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub(crate) enum WebType {
    None,
    Blocking,
}
