//! A client for the management endpoints of a running host.

use std::net::{Ipv4Addr, SocketAddr};

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};
use wasmboot_actuator::ManagementSettings;
use wasmboot_config::diagnostics::{BoxError, Problem, Problems};
use wasmboot_config::environment::Environment;
use wasmboot_config::policy::Policy;
use wasmboot_core::application::Settings;
use wasmboot_sandbox::HttpClient;
use wasmboot_web::ServerSettings;

const TOKEN_VARIABLE: &str = "MANAGEMENT_TOKEN";
const MAX_RESPONSE_BYTES: usize = 256 << 20;

pub(super) struct ManagementClient {
    /// The URL of the endpoints, including their base path.
    url: String,
    token: Option<String>,
}

impl ManagementClient {
    /// If the URL has no path, the default base path is added.
    pub fn from_url(url: &str, properties: &[(String, String)]) -> Result<Self, Problem> {
        let base_path = match url.parse::<Uri>() {
            Ok(uri) if matches!(uri.scheme_str(), Some("http" | "https")) => {
                if uri.path() == "/" {
                    "/actuator"
                } else {
                    ""
                }
            }
            _ => {
                return Err(Problem::error("invalid-value", format!("`{url}` is not a URL"))
                    .fix("write one such as http://127.0.0.1:8081/actuator"));
            }
        };
        let token = match properties.iter().rfind(|(key, _)| key == "management.token") {
            Some((_, token)) => Some(token.clone()),
            None => std::env::var(TOKEN_VARIABLE).ok(),
        };
        Ok(Self {
            url: format!("{}{base_path}", url.trim_end_matches('/')),
            token,
        })
    }

    /// Finds the endpoints of a host that runs on this machine with these properties.
    pub fn from_environment(environment: &Environment) -> Result<Self, Problem> {
        let view = environment.trusted();
        if !view.at("tenants").exists() {
            return Err(Problem::error("not-found", "this manifest has no [tenants]")
                .fix("name the host's manifest with --manifest, or its endpoints with --url"));
        }
        let settings = Settings::bind(view, crate::built_in::STARTERS.schema(), &mut Problems::default());
        let server = settings.get::<ServerSettings>();
        let management = settings.get::<ManagementSettings>();
        let separate_port = management.server.port.as_deref().filter(|port| **port != *server.port);
        let mut address = match separate_port {
            Some(port) => SocketAddr::new(management.server.address.unwrap_or(server.address.value).0, *port),
            None => SocketAddr::new(server.address.value.0, *server.port),
        };
        if address.port() == 0 {
            return Err(
                Problem::error("invalid-value", "the host takes any free port").fix("name its endpoints with --url")
            );
        }
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        let origin = match separate_port {
            Some(_) => format!("http://{address}"),
            None => server.url(address),
        };
        Ok(Self {
            url: origin + management.endpoints.web.base_path.trim_end_matches('/'),
            token: management.token.as_deref().cloned(),
        })
    }

    /// Sends a request, and returns the body of a successful response.
    pub async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> Result<String, Problem> {
        let (status, text) = self.exchange(method, path, body).await.map_err(|cause| {
            Problem::error("request-failed", format!("{} does not answer: {cause}", self.url))
                .fix("see that the host runs, or name its endpoints with --url")
        })?;
        let detail = serde_json::from_str::<serde_json::Value>(&text)
            .ok()
            .and_then(|problem| Some(problem["detail"].as_str()?.to_owned()));
        let detail = detail.unwrap_or_else(|| status.to_string());
        match status {
            StatusCode::OK => Ok(text),
            StatusCode::UNAUTHORIZED => Err(Problem::error("unauthorized", "the host wants its management token")
                .fix(format!("set {TOKEN_VARIABLE} to the host's `management.token`"))),
            StatusCode::NOT_FOUND if !detail.contains("tenant") => Err(Problem::error(
                "not-found",
                format!("{} has no endpoint `tenants`", self.url),
            )
            .fix("give the host a `management.token`, and check the URL")),
            _ if detail.contains('\n') => {
                Err(Problem::error("refused", "the host has not done it, and reports:").note(detail))
            }
            _ => Err(Problem::error("refused", detail)),
        }
    }

    async fn exchange(&self, method: Method, path: &str, body: Vec<u8>) -> Result<(StatusCode, String), BoxError> {
        let uri: Uri = format!("{}/{path}", self.url).parse()?;
        let mut request = Request::builder()
            .method(method)
            .uri(&uri)
            .header(HOST, uri.authority().map_or("", |authority| authority.as_str()));
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = request.body(
            Full::new(Bytes::from(body))
                .map_err(|never| match never {})
                .boxed_unsync(),
        )?;
        let client = HttpClient::for_server("wasmboot", &uri, Policy::process());
        let (response, _connection) = client.send(request, Default::default()).await?;
        let (head, body) = response.into_parts();
        let bytes = Limited::new(body, MAX_RESPONSE_BYTES).collect().await?.to_bytes();
        Ok((head.status, String::from_utf8_lossy(&bytes).into_owned()))
    }
}
