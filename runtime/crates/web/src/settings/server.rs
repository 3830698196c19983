//! The keys of `[server]`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::server::tls;
use crate::urls;
use wasmboot_config::environment::{Duration, Located, Size};

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ServerSettings {
    /// The port to listen on. 0 takes a free one.
    pub port: Located<u16>,
    /// The address to listen on. `0.0.0.0` accepts requests from other machines.
    pub address: Located<Address>,
    /// A path, such as `/shop`, below which everything is served.
    pub context_path: Located<String>,
    /// The addresses or networks whose `trusted-headers` are believed.
    pub trusted_proxies: Vec<Network>,
    /// The headers that those proxies set themselves, of `x-forwarded-for`, `-proto`, `-host` and `-prefix`.
    pub trusted_headers: Vec<ProxyHeader>,
    /// Logs a line for each request, as the logger `access`.
    pub access_log: bool,
    /// Whether clients may use HTTP/2.
    pub http2: bool,
    /// Whether other sites' pages are kept from sending forms to routed functions, and in an application with logins to `wasi:http` handlers.
    pub csrf: bool,
    /// Who may show the application's pages in a frame: `self`, origins such as `https://*.example.com`, or `*`. The default is nobody.
    pub frame_ancestors: Vec<Located<String>>,
    /// The query parameter, and the cookie, that choose a locale. Empty leaves that to `Accept-Language`.
    pub locale_parameter: String,
    /// The folder of the views. The default is `templates` beside the manifest.
    pub templates: Option<Located<PathBuf>>,
    #[serde(rename = "static")]
    pub files: StaticSettings,
    pub ssl: SslSettings,
    pub compression: CompressionSettings,
    pub limits: ServerLimits,
    pub multipart: MultipartSettings,
    pub session: SessionSettings,
    pub cors: CorsSettings,
    pub websocket: SocketLimits,
    pub openapi: OpenApiSettings,
}

const fn count(number: u32) -> NonZeroU32 {
    NonZeroU32::new(number).expect("the defaults are not zero")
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
            context_path: Located::default(),
            trusted_proxies: Vec::new(),
            trusted_headers: vec![ProxyHeader::For, ProxyHeader::Proto],
            access_log: false,
            http2: true,
            csrf: true,
            frame_ancestors: Vec::new(),
            locale_parameter: "lang".to_owned(),
            templates: None,
            files: StaticSettings::default(),
            ssl: SslSettings::default(),
            compression: CompressionSettings::default(),
            limits: ServerLimits::default(),
            multipart: MultipartSettings::default(),
            session: SessionSettings::default(),
            cors: CorsSettings::default(),
            websocket: SocketLimits::default(),
            openapi: OpenApiSettings::default(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct StaticSettings {
    /// The folder of the files that are served as they are. The default is `static` beside the manifest.
    pub location: Option<Located<PathBuf>>,
    /// How long a browser may use a file without asking again.
    pub max_age: Duration,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct SslSettings {
    /// A PEM file with the server's certificate, and then the chain. It turns HTTPS on.
    pub certificate: Option<Located<PathBuf>>,
    /// A PEM file with its key, unless that is in the same file.
    pub certificate_private_key: Option<Located<PathBuf>>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CompressionSettings {
    /// Whether text, JSON and their like are sent with gzip to clients that accept it.
    pub enabled: bool,
    /// Smaller responses are sent as they are.
    pub min_response_size: Size,
}

impl Default for CompressionSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            min_response_size: Size(2 << 10),
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct ServerLimits {
    /// A request's target and headers together (431).
    pub header_size: Size,
    /// The size of one body in memory: JSON, text, or a form without its uploads (413).
    pub body_size: Size,
    /// The size of any one body, even if it is streamed or has uploads (413).
    pub upload_size: Size,
    /// The fields of one form or query (413).
    pub fields: NonZeroU32,
    /// How deep JSON may be nested (400).
    pub json_depth: NonZeroU32,
    /// The open connections (503). Probes are answered beyond it.
    pub connections: NonZeroU32,
    /// The requests in flight. Further ones wait.
    pub requests: NonZeroU32,
    /// How long a request may wait before its handler begins (503). 0 is no limit.
    pub queue_timeout: Duration,
    /// The size of all bodies in memory together (503).
    pub buffered: Size,
    /// How long a connection may be without a request, or take to send one's headers. 0 is no limit.
    pub idle_timeout: Duration,
    /// How long a client may pause while it sends a body (408) or takes a response. 0 is no limit.
    pub stall_timeout: Duration,
}

impl Default for ServerLimits {
    fn default() -> Self {
        Self {
            header_size: Size(16 << 10),
            body_size: Size(2 << 20),
            upload_size: Size(100 << 20),
            fields: count(1000),
            json_depth: count(64),
            connections: count(8192),
            requests: count(4096),
            queue_timeout: Duration::seconds(5),
            buffered: Size(256 << 20),
            idle_timeout: Duration::seconds(60),
            stall_timeout: Duration::seconds(30),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct MultipartSettings {
    /// A request's uploads go to disk once they are larger than this.
    pub file_size_threshold: Size,
    /// The folder for them. The default is the system's temporary one.
    pub location: Option<Located<PathBuf>>,
}

impl Default for MultipartSettings {
    fn default() -> Self {
        Self {
            file_size_threshold: Size(256 << 10),
            location: None,
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct SessionSettings {
    /// How long a session lasts without a request. 0 is for ever.
    pub timeout: Duration,
    /// The maximum number of sessions in memory. A new one then evicts an old one, but an anonymous session never evicts a login.
    pub max: NonZeroU32,
    /// The maximum size of one session.
    pub max_size: Size,
    pub cookie: CookieSettings,
}

impl Default for SessionSettings {
    fn default() -> Self {
        Self {
            timeout: Duration::seconds(30 * 60),
            max: count(10_000),
            max_size: Size(64 << 10),
            cookie: CookieSettings::default(),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CookieSettings {
    /// The name of the session's cookie.
    pub name: Located<String>,
    /// When browsers send it along with requests that another site began.
    pub same_site: SameSite,
    /// Marks all cookies as for HTTPS only, or none. The default is to do so in answer to HTTPS.
    pub secure: Option<bool>,
}

impl Default for CookieSettings {
    fn default() -> Self {
        Self {
            name: Located {
                value: "SESSION".to_owned(),
                place: None,
            },
            same_site: SameSite::Lax,
            secure: None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(inline)]
pub enum SameSite {
    Lax,
    Strict,
    None,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
#[schemars(inline)]
pub enum ProxyHeader {
    #[serde(rename = "x-forwarded-for")]
    For,
    #[serde(rename = "x-forwarded-proto")]
    Proto,
    #[serde(rename = "x-forwarded-host")]
    Host,
    #[serde(rename = "x-forwarded-prefix")]
    Prefix,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct CorsSettings {
    /// The origins whose scripts may call: `https://app.example.com`, `https://*.example.com` or `*`.
    pub allowed_origins: Vec<Located<String>>,
    /// Patterns of the paths that they may call. The default is all.
    pub paths: Vec<Located<String>>,
    /// The methods that they may use. The default is all.
    pub allowed_methods: Vec<String>,
    /// The headers that they may send. The default is all.
    pub allowed_headers: Vec<String>,
    /// The response's headers that they may read, beyond the usual ones.
    pub exposed_headers: Vec<String>,
    /// Whether their requests may carry cookies.
    pub allow_credentials: bool,
    /// How long a browser may remember all this.
    pub max_age: Duration,
}

impl Default for CorsSettings {
    fn default() -> Self {
        Self {
            allowed_origins: Vec::new(),
            paths: Vec::new(),
            allowed_methods: Vec::new(),
            allowed_headers: Vec::new(),
            exposed_headers: Vec::new(),
            allow_credentials: false,
            max_age: Duration::seconds(30 * 60),
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct SocketLimits {
    /// The maximum number of open WebSockets (503).
    pub max: NonZeroU32,
    /// The largest message, in either direction.
    pub message_size: Size,
    /// The maximum number of messages that may wait for one client. A slower one is disconnected.
    pub queue: NonZeroU32,
}

impl Default for SocketLimits {
    fn default() -> Self {
        Self {
            max: count(4096),
            message_size: Size(256 << 10),
            queue: count(256),
        }
    }
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub struct OpenApiSettings {
    /// Whether the routes' description, and the page to try them, are served.
    pub enabled: bool,
    /// The path of the page. The description is at this path with `.json` after it.
    pub path: Located<String>,
    /// The version of the API.
    pub version: String,
}

impl Default for OpenApiSettings {
    fn default() -> Self {
        Self {
            enabled: true,
            path: Located {
                value: "/openapi".to_owned(),
                place: None,
            },
            version: "0".to_owned(),
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub struct Address(pub IpAddr);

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

#[derive(Debug, Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, with = "String")]
pub struct Network(pub IpNet);

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network
            .map(Self)
            .map_err(|_| "write an IP address or a network, such as 127.0.0.1 or 10.0.0.0/8")
    }
}

impl ServerSettings {
    /// Returns the URL of the application's root, for a server that listens at `address`.
    pub fn url(&self, address: SocketAddr) -> String {
        let scheme = if tls::is_enabled(self) { "https" } else { "http" };
        let context_path = urls::prefix(&self.context_path, "").unwrap_or_default();
        format!("{scheme}://{address}{context_path}")
    }
}
