//! From a request to its endpoint's answer.

use bytes::Bytes;
use http::header::{ALLOW, AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::{Actuator, dashboard, plan, properties};
use crate::{Body, Refusal};
use wasmboot_core::context::{Context, Measure, Meter, Reading, lock};
use wasmboot_core::logging;
use wasmboot_starters::metrics;

const SPRINGS_TYPE: &str = "application/vnd.spring-boot.actuator.v3+json";
const PROBLEM: &str = "application/problem+json";
const UPTIME: Meter = Meter::new("process.uptime", "seconds", "The time since the application started.");
const READY: Meter = Meter::new(
    "application.ready.time",
    "seconds",
    "The time that the application took to become ready.",
);

pub fn respond(status: StatusCode, media: &'static str, body: impl Into<Bytes>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    with(with(response, CONTENT_TYPE, media), CACHE_CONTROL, "no-store")
}

pub(super) fn with(mut response: Response<Bytes>, name: HeaderName, value: &'static str) -> Response<Bytes> {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

pub fn refusal(status: StatusCode, detail: &str) -> Response<Bytes> {
    respond(status, PROBLEM, Refusal::problem(status, detail).to_string())
}

fn bearer_token(head: &Parts) -> Option<&str> {
    let (scheme, token) = head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// RFC 6750 asks for at least one parameter, and for an error only if there was a token.
fn challenge(head: &Parts) -> Response<Bytes> {
    let challenge = match bearer_token(head) {
        Some(_) => r#"Bearer realm="actuator", error="invalid_token""#,
        None => r#"Bearer realm="actuator""#,
    };
    with(
        refusal(StatusCode::UNAUTHORIZED, "This needs the management token."),
        WWW_AUTHENTICATE,
        challenge,
    )
}

/// Spring's own media type goes to those who ask for it.
fn found(head: &Parts, status: StatusCode, value: Option<Value>) -> Response<Bytes> {
    let mut accepted = head.headers.get_all("accept").iter().flat_map(HeaderValue::to_str);
    let media = if accepted.any(|types| types.contains(SPRINGS_TYPE)) {
        SPRINGS_TYPE
    } else {
        "application/json"
    };
    value.map_or_else(
        || refusal(StatusCode::NOT_FOUND, "There is nothing at this path."),
        |value| respond(status, media, value.to_string()),
    )
}

impl Actuator {
    /// The endpoint that a path is for, which is empty for their list, and what follows it.
    fn endpoint<'a>(&self, path: &'a str) -> Option<(&'a str, &'a str)> {
        match path.strip_prefix(&self.base_path)? {
            "" | "/" if !self.base_path.is_empty() => Some(("", "")),
            below => {
                let below = below.strip_prefix('/')?;
                Some(below.split_once('/').unwrap_or((below, ""))).filter(|(name, _)| self.exposed.contains(name))
            }
        }
    }

    pub fn takes(&self, path: &str) -> bool {
        self.endpoint(path).is_some()
    }

    pub fn has_token(&self, head: &Parts) -> bool {
        bearer_token(head).is_some_and(|token| self.token == Some(blake3::hash(token.as_bytes())))
    }

    /// Gives a response its request's id, which only the server that took the request knows.
    pub fn identified(mut response: Response<Bytes>, id: &str) -> Response<Bytes> {
        if response
            .headers()
            .get(CONTENT_TYPE)
            .is_some_and(|media| media == PROBLEM)
            && let Ok(Value::Object(mut problem)) = serde_json::from_slice(response.body())
        {
            problem.insert("requestId".to_owned(), id.into());
            *response.body_mut() = Value::Object(problem).to_string().into();
        }
        let header = HeaderValue::from_str(id).ok();
        response
            .headers_mut()
            .extend(header.map(|id| (HeaderName::from_static("x-request-id"), id)));
        response
    }

    /// `origin` is what the client has before the base path.
    pub async fn answer(&self, head: &Parts, body: Body, origin: &str) -> Response<Bytes> {
        let Some((endpoint, rest)) = self.endpoint(head.uri.path()) else {
            return found(head, StatusCode::NOT_FOUND, None);
        };
        let (rest, is_authorized) = (
            percent_encoding::percent_decode_str(rest).decode_utf8_lossy(),
            self.has_token(head),
        );
        let is_a_logger = endpoint == "loggers" && !rest.is_empty();
        let changes_a_level = head.method == Method::POST && is_a_logger;
        let only_reads = [Method::GET, Method::HEAD].contains(&head.method);
        if !changes_a_level && !only_reads && endpoint != "tenants" {
            let (detail, allowed) = match is_a_logger {
                true => ("This path takes GET, HEAD and POST.", "GET, HEAD, POST"),
                false => ("This path takes GET and HEAD.", "GET, HEAD"),
            };
            return with(refusal(StatusCode::METHOD_NOT_ALLOWED, detail), ALLOW, allowed);
        }
        // The page holds no data, and asks for the token itself.
        if let Some(file) = dashboard::file(&rest, head.uri.path()).filter(|_| endpoint == "dashboard") {
            return file;
        }
        match endpoint {
            "health" => {
                let (status, health) = self.health(&rest, is_authorized, false).await;
                found(head, status, health)
            }
            _ if self.token.is_some() && !is_authorized => challenge(head),
            "" => found(head, StatusCode::OK, Some(self.links(origin))),
            "tenants" if !only_reads && !is_authorized => refusal(
                StatusCode::FORBIDDEN,
                "Tenants can be changed only once the host has a `management.token`.",
            ),
            "tenants" if let Some(tenants) = &self.tenants => tenants.clone().answer(head, body, &rest).await,
            "dashboard" if let (Some(tenants), "tenants") = (&self.tenants, &*rest) => {
                tenants.clone().answer(head, body, "").await
            }
            _ if changes_a_level => self.change_level(head, body, &rest).await,
            _ => self.describe(head, endpoint, &rest).await,
        }
    }

    async fn describe(&self, head: &Parts, endpoint: &str, rest: &str) -> Response<Bytes> {
        let Some((started, context)) = self
            .started
            .get()
            .and_then(|started| Some((started, started.context.upgrade()?)))
        else {
            return refusal(StatusCode::SERVICE_UNAVAILABLE, "The application has not started.");
        };
        let (environment, report) = (&started.environment, &started.report);
        let value = match (endpoint, rest) {
            ("prometheus", "") => {
                return match metrics::to_prometheus(&self.readings(&context)) {
                    Ok(text) => respond(StatusCode::OK, metrics::PROMETHEUS_TEXT, text),
                    Err(reason) => refusal(StatusCode::INTERNAL_SERVER_ERROR, &reason.to_string()),
                };
            }
            ("metrics", "") => Some(metrics::names(&self.readings(&context))),
            ("metrics", name) => {
                let query = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
                let tags = query
                    .filter(|(key, _)| key == "tag")
                    .map(|(_, tag)| tag.split_once(':').map(|(key, value)| (key.into(), value.into())));
                let Some(tags) = tags.collect::<Option<Vec<_>>>() else {
                    return refusal(StatusCode::BAD_REQUEST, "Write each tag as KEY:VALUE.");
                };
                metrics::describe(&self.readings(&context), name, &tags)
            }
            ("info", "") => Some(properties::info(environment)),
            ("env", "") => Some(properties::env(environment, self.is_own_key)),
            ("env", key) => properties::one(environment, self.is_own_key, key),
            ("configprops", prefix) => properties::bound(environment, self.is_own_key, &context, prefix),
            ("beans", "") => Some(plan::beans(&context, report)),
            ("conditions", "") => Some(plan::conditions(&context, report)),
            ("mappings", "") => Some(plan::mappings(&context, report)),
            ("startup", "") => Some(plan::startup(&context, lock(&self.steps).as_ref())),
            ("scheduledtasks", "") => Some(self.scheduler.describe()),
            ("loggers", "") => Some(logging::describe_all(context.beans().map(|bean| bean.name()))),
            ("loggers", name) => Some(logging::describe(name)),
            ("dashboard", "application") => Some(json!({
                "report": report,
                "env": properties::env(environment, self.is_own_key),
                "startup": plan::startup(&context, lock(&self.steps).as_ref()),
            })),
            ("dashboard", "live") => Some(json!({
                "started": jiff::Timestamp::try_from(started.at).unwrap_or_default().as_millisecond(),
                "health": self.health("", true, true).await.1,
                "hasTenants": self.tenants.is_some(),
                "series": dashboard::series(&self.readings(&context)),
            })),
            _ => None,
        };
        found(head, StatusCode::OK, value)
    }

    fn readings(&self, context: &Context) -> Vec<Reading> {
        let mut readings = metrics::read_all(context);
        if let Some(steps) = &*lock(&self.steps) {
            let times = [
                (UPTIME, steps.elapsed()),
                (READY, steps.taken().iter().map(|(_, time)| *time).sum()),
            ];
            readings.extend(times.map(|(meter, time)| meter.reading(&[], Measure::Level(time.as_secs_f64()))));
        }
        readings
    }

    fn links(&self, origin: &str) -> Value {
        let link = |path: String| json!({ "href": format!("{origin}{}{path}", self.base_path), "templated": path.contains('{') });
        let mut links = json!({ "self": link(String::new()) });
        for &endpoint in &self.exposed {
            links[endpoint] = link(format!("/{endpoint}"));
            let variable = match endpoint {
                "health" => "*path",
                "metrics" => "requiredMetricName",
                "env" => "toMatch",
                "tenants" => "name",
                "loggers" => "name",
                "configprops" => "prefix",
                _ => continue,
            };
            links[format!("{endpoint}-{}", variable.trim_start_matches('*'))] =
                link(format!("/{endpoint}/{{{variable}}}"));
        }
        json!({ "_links": links })
    }

    /// It insists on JSON, which a page from elsewhere cannot send without asking first.
    async fn change_level(&self, head: &Parts, mut body: Body, logger: &str) -> Response<Bytes> {
        #[derive(serde::Deserialize)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        struct Change {
            configured_level: Option<String>,
        }
        let media = head
            .headers
            .get(CONTENT_TYPE)
            .and_then(|media| media.to_str().ok()?.parse::<mime::Mime>().ok());
        if !media.is_some_and(|media| ["application/json", SPRINGS_TYPE].contains(&media.essence_str())) {
            return refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Send application/json.");
        }
        let mut bytes = Vec::new();
        while bytes.len() < 1024
            && let Some(Ok(frame)) = body.frame().await
        {
            bytes.extend(frame.into_data().unwrap_or_default());
        }
        let change = serde_json::from_slice::<Change>(&bytes);
        let change = change
            .map_err(|error| format!("Send {{\"configuredLevel\": \"DEBUG\"}}, or {{}} to clear the level: {error}."));
        match change.and_then(|change| {
            logging::set_level(logger, change.configured_level.as_deref()).map_err(|error| error.to_string())
        }) {
            Ok(()) => respond(StatusCode::NO_CONTENT, "application/json", ""),
            Err(reason) => refusal(StatusCode::BAD_REQUEST, &reason),
        }
    }
}
