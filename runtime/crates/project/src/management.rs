//! A client of a running application's endpoints.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Full, Limited};

use wasmboot_config::diagnostics::{BoxError, Problem, Problems};
use wasmboot_config::environment::Environment;
use wasmboot_core::application::Settings;
use wasmboot_sandbox::{Grants, Outbound};

const TOKEN_VARIABLE: &str = "MANAGEMENT_TOKEN";
const MOST_BYTES: usize = 256 << 20;

pub struct Management {
    /// With the base path.
    url: String,
    token: Option<String>,
}

impl Management {
    /// Without a path, the endpoints are taken to be where they usually are.
    pub fn at(url: &str, properties: &[(String, String)]) -> Result<Self, Problem> {
        let parsed = url
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let wrong = || {
            Problem::error("invalid-value", format!("`{url}` is not a URL"))
                .fix("write one such as http://127.0.0.1:8081/actuator")
        };
        let usual = if parsed.ok_or_else(wrong)?.path() == "/" {
            "/actuator"
        } else {
            ""
        };
        let given = properties
            .iter()
            .rfind(|(key, _)| key == "management.token")
            .map(|(_, token)| token.clone());
        Ok(Self {
            url: format!("{}{usual}", url.trim_end_matches('/')),
            token: given.or_else(|| std::env::var(TOKEN_VARIABLE).ok()),
        })
    }

    /// Where the application with these properties has them, on this machine.
    pub fn of(environment: &Environment) -> Result<Self, Problem> {
        let view = environment.trusted();
        let settings = Settings::bind(view, crate::built_in::STARTERS.schema(), &mut Problems::default());
        let server: &wasmboot_web::ServerSettings = settings.get();
        let management = settings.get::<wasmboot_actuator::ManagementSettings>().clone();
        let elsewhere = "name the host's manifest with --manifest, or its endpoints with --url";
        if !view.at("tenants").exists() {
            return Err(Problem::error("not-found", "this manifest has no [tenants]").fix(elsewhere));
        }
        let own_port = management
            .server
            .port
            .map(|port| port.value)
            .filter(|port| *port != *server.port);
        let address = management
            .server
            .address
            .filter(|_| own_port.is_some())
            .unwrap_or(server.address.value)
            .0;
        let address = if address.is_unspecified() {
            IpAddr::from(Ipv4Addr::LOCALHOST)
        } else {
            address
        };
        let origin = match (own_port, SocketAddr::new(address, own_port.unwrap_or(*server.port))) {
            (_, address) if address.port() == 0 => {
                return Err(Problem::error("invalid-value", "the host takes any free port")
                    .fix("name its endpoints with --url"));
            }
            (Some(_), address) => format!("http://{address}"),
            (None, address) => server.url(address),
        };
        let base = management.endpoints.web.base_path.trim_end_matches('/').to_owned();
        Ok(Self {
            url: origin + &base,
            token: management.token.map(|token| token.value),
        })
    }

    /// Gives the body of a success.
    pub async fn send(&self, method: Method, path: &str, body: Vec<u8>) -> Result<String, Problem> {
        let (status, text) = self.exchange(method, path, body).await.map_err(|cause| {
            Problem::error("request-failed", format!("{} gives no answer: {cause}", self.url))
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
            .header(HOST, uri.authority().map_or("", |own| own.as_str()));
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = request.body(
            Full::new(Bytes::from(body))
                .map_err(|never| match never {})
                .boxed_unsync(),
        )?;
        let client = Outbound::new("wasmboot".into(), Arc::new(Grants::for_server(&uri)));
        let (response, _connection) = client.send(request, Default::default()).await?;
        let (head, body) = response.into_parts();
        let bytes = Limited::new(body, MOST_BYTES).collect().await?.to_bytes();
        Ok((head.status, String::from_utf8_lossy(&bytes).into_owned()))
    }
}
