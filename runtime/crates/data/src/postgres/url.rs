//! Parses a URL as libpq does. tokio-postgres parses URLs too, but supports fewer TLS options, and appends to an option
//! that libpq would replace.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use super::tls::Trust;
use crate::value::SqlError;

/// The options that apply unless the URL has them. They detect a machine that disappears silently, even during a
/// statement.
const DEFAULTS: [(&str, &str); 5] = [
    ("application_name", "wasmboot"),
    ("connect_timeout", "3"),
    ("tcp_user_timeout", "10000"),
    ("keepalives_idle", "5"),
    ("keepalives_interval", "2"),
];

pub(super) struct Url {
    pub config: Config,
    pub trust: Trust,
    /// The file of issuers. `None` means the system's.
    pub roots: Option<String>,
    /// Whether a pooler hands its connections on between transactions, if the URL says so.
    pub is_pooled: Option<bool>,
}

/// Why a URL is not valid. No message shows a value but that of `sslmode`, since any other could be part of a password.
#[derive(Debug, thiserror::Error)]
pub(super) enum UrlError {
    #[error("`ssl` is neither true nor false")]
    Ssl,
    #[error("`{0}` is none of disable, prefer, require, verify-ca and verify-full")]
    SslMode(String),
    #[error("`pool_mode` is neither session nor transaction")]
    PoolMode,
    #[error("what follows its `?` is not of the form name=value&name=value")]
    MalformedQuery,
    #[error("its `{0}` is not UTF-8")]
    NotUtf8(String),
    #[error("it names no host")]
    NoHost,
    #[error("its `hostaddr` or `port` does not have one item for each host")]
    UnevenLists,
    #[error("client certificates are not supported")]
    ClientCertificate,
    #[error("in place of `{0}`, it takes options=-csearch_path%3DNAME")]
    SchemaOption(String),
    #[error(transparent)]
    Driver(SqlError),
}

type Options = BTreeMap<String, String>;

impl Url {
    pub fn parse(url: &str) -> Result<Self, UrlError> {
        let mut options = options(url.split_once("://").map_or(url, |(_, rest)| rest))?;
        let roots = options.remove("sslrootcert");
        let usual = match options.remove("ssl").as_deref() {
            Some("true") if url.starts_with("jdbc:") => "verify-full",
            Some("true") => "require",
            Some("false") | None => "prefer",
            Some(_) => return Err(UrlError::Ssl),
        };
        let mode = options.remove("sslmode");
        let (mode, trust) = tls(mode.as_deref().unwrap_or(usual), roots.as_deref())?;

        let is_pooled = match options.remove("pool_mode").as_deref() {
            Some("transaction") => Some(true),
            Some("session") => Some(false),
            Some(_) => return Err(UrlError::PoolMode),
            None => None,
        };

        let mut config = config(options)?;
        let hosts = config.get_hosts().len();
        if ![0, hosts].contains(&config.get_hostaddrs().len()) || ![0, 1, hosts].contains(&config.get_ports().len()) {
            return Err(UrlError::UnevenLists);
        }
        // A Unix socket has no TLS.
        let is_local =
            config.get_hostaddrs().is_empty() && config.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)));
        config.ssl_mode(if is_local { SslMode::Disable } else { mode });
        Ok(Self {
            config,
            trust,
            roots: roots.filter(|roots| roots != "system"),
            is_pooled,
        })
    }
}

/// Parses `user:password@host:port,host:port/database?key=value`. A later option replaces an earlier one, and an empty
/// one is dropped.
fn options(text: &str) -> Result<Options, UrlError> {
    let before = |sign| text.split(sign).next().unwrap_or_default();
    // Users often forget to percent-encode the symbols in a password.
    let (login, rest) = match before('?').rfind('@').or_else(|| before('/').find('@')) {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => ("", text),
    };
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (servers, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
    let hosts = hosts.join(",");
    let ports = ports.join(",");

    let mut pairs = vec![
        ("user", user),
        ("password", password),
        ("host", hosts.as_str()),
        ("port", ports.as_str()),
        ("dbname", database),
    ];
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let is_name = |key: &str| !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        let pair = pair.split_once('=').filter(|(key, _)| is_name(key));
        pairs.push(pair.ok_or(UrlError::MalformedQuery)?);
    }
    let mut options = Options::new();
    for (key, value) in pairs {
        let value = percent_decode_str(value)
            .decode_utf8()
            .map_err(|_| UrlError::NotUtf8(key.to_owned()))?;
        options.insert(key.to_owned(), value.into_owned());
    }
    options.retain(|_, value| !value.is_empty());
    Ok(options)
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, rest)) => (address, rest.strip_prefix(':').unwrap_or(rest)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

fn tls(mode: &str, roots: Option<&str>) -> Result<(SslMode, Trust), UrlError> {
    Ok(match (mode, roots) {
        ("disable", _) => (SslMode::Disable, Trust::Anyone),
        // Anyone can get a certificate from one of the system's issuers, so that alone proves nothing.
        ("verify-full", _) | ("verify-ca", None) | ("allow" | "prefer" | "require" | "verify-ca", Some("system")) => {
            (SslMode::Require, Trust::IssuerAndName)
        }
        ("allow" | "prefer", None) => (SslMode::Prefer, Trust::Anyone),
        ("allow" | "prefer", Some(_)) => (SslMode::Prefer, Trust::Issuer),
        ("require", None) => (SslMode::Require, Trust::Anyone),
        ("require" | "verify-ca", Some(_)) => (SslMode::Require, Trust::Issuer),
        _ => return Err(UrlError::SslMode(mode.to_owned())),
    })
}

fn config(mut options: Options) -> Result<Config, UrlError> {
    // TLS needs a host's name.
    let host = options
        .get("host")
        .or(options.get("hostaddr"))
        .ok_or(UrlError::NoHost)?;
    options.insert("host".to_owned(), host.clone());
    for (key, value) in DEFAULTS {
        options.entry(key.to_owned()).or_insert_with(|| value.to_owned());
    }
    let mut pairs = Vec::new();
    for (key, value) in &options {
        let key = match (key.as_str(), value.to_lowercase().as_str()) {
            // These values describe what the driver does anyway.
            ("gssencmode", "disable" | "prefer") | ("client_encoding", "utf8" | "utf-8") => continue,
            ("keepalives_count", _) => "keepalives_retries",
            ("sslcert" | "sslkey", _) => return Err(UrlError::ClientCertificate),
            ("currentSchema" | "schema", _) => {
                return Err(UrlError::SchemaOption(key.clone()));
            }
            (key, _) => key,
        };
        pairs.push(format!("{key}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'")));
    }
    pairs
        .join(" ")
        .parse()
        .map_err(|error: tokio_postgres::Error| UrlError::Driver(error.into()))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Formats the user, password, hosts, ports and database.
    fn parts(rest: &str) -> String {
        let config = Url::parse(&format!("postgres://{rest}")).unwrap().config;
        format!(
            "{} {} {:?} {:?} {}",
            config.get_user().unwrap_or("-"),
            String::from_utf8_lossy(config.get_password().unwrap_or(b"-")),
            config.get_hosts(),
            config.get_ports(),
            config.get_dbname().unwrap_or("-")
        )
    }

    #[test]
    fn the_parts_are_found_and_the_query_replaces_them() {
        for (rest, expected) in [
            ("db", r#"- - [Tcp("db")] [] -"#),
            ("@db:/", r#"- - [Tcp("db")] [] -"#),
            ("ann:a%27%5C%20b@db:6432/shop?", r#"ann a'\ b [Tcp("db")] [6432] shop"#),
            ("ann:p@s/s@db/shop", r#"ann p@s/s [Tcp("db")] [] shop"#),
            ("ann:p?ss@db/shop", r#"ann p?ss [Tcp("db")] [] shop"#),
            (
                "db/shop?user=ann@work&password=p@ss",
                r#"ann@work p@ss [Tcp("db")] [] shop"#,
            ),
            ("db/shop?port=6432", r#"- - [Tcp("db")] [6432] shop"#),
            ("db:1/shop?host=other&dbname=b", r#"- - [Tcp("other")] [1] b"#),
            ("[::1]:6432,db/shop", r#"- - [Tcp("::1"), Tcp("db")] [6432, 5432] shop"#),
            ("%2Frun%2Fpg/shop", r#"- - [Unix("/run/pg")] [] shop"#),
            ("ann@:6432?host=/run/pg", r#"ann - [Unix("/run/pg")] [6432] -"#),
            ("?hostaddr=127.0.0.1", r#"- - [Tcp("127.0.0.1")] [] -"#),
        ] {
            assert_eq!(parts(rest), expected, "{rest}");
        }
    }

    #[test]
    fn an_option_wins_over_its_default() {
        let url = "postgres://db?connect_timeout=0&keepalives_idle=60&keepalives_count=4&gssencmode=disable";
        let config = Url::parse(url).unwrap().config;
        assert_eq!(config.get_connect_timeout(), None);
        assert_eq!(config.get_keepalives_idle(), Duration::from_secs(60));
        assert_eq!(config.get_keepalives_retries(), Some(4));
        assert_eq!(config.get_tcp_user_timeout(), Some(&Duration::from_secs(10)));
    }

    #[test]
    fn tls_is_asked_for_in_several_ways() {
        for (url, mode, trust) in [
            ("postgres://db?ssl=true", SslMode::Require, Trust::Anyone),
            ("jdbc:postgresql://db?ssl=true", SslMode::Require, Trust::IssuerAndName),
            (
                "postgres://db?sslmode=verify-full&ssl=true",
                SslMode::Require,
                Trust::IssuerAndName,
            ),
            (
                "postgres://db?sslrootcert=system",
                SslMode::Require,
                Trust::IssuerAndName,
            ),
            ("postgres://db?sslrootcert=", SslMode::Prefer, Trust::Anyone),
            (
                "postgres://?host=/run/pg&sslmode=require",
                SslMode::Disable,
                Trust::Anyone,
            ),
        ] {
            let found = Url::parse(url).unwrap();
            assert_eq!((found.config.get_ssl_mode(), found.trust), (mode, trust), "{url}");
        }
    }

    #[test]
    fn a_refusal_names_the_option_and_shows_no_secret() {
        for (rest, expected) in [
            ("/shop", "names no host"),
            ("ann:secret", "`port`"),
            ("db/shop?password=a&secret", "name=value"),
            ("db?sslkey=secret", "client certificates"),
            ("db?currentSchema=shop", "search_path"),
            ("db?gssencmode=require", "`gssencmode`"),
            ("db?password=secret%ff", "`password` is not UTF-8"),
        ] {
            let reason = Url::parse(&format!("postgres://{rest}")).err().unwrap().to_string();
            assert!(reason.contains(expected) && !reason.contains("secret"), "{reason}");
        }
    }
}
