//! Finds a request's endpoint, checks its method and its token, and answers it.

mod loggers;
mod metrics;
mod properties;
mod report;

use bytes::Bytes;
use http::header::{ALLOW, AUTHORIZATION, WWW_AUTHENTICATE};
use http::request::Parts;
use http::{Method, Response, StatusCode};
use properties::Properties;
use serde_json::{Value, json};

use crate::health::Audience;
use crate::responses::{json_response, not_found, problem_response, with_header};
use crate::{Actuator, Started, dashboard};
use wasmboot_core::context::Context;
use wasmboot_core::logging;
use wasmboot_starters::scheduling::Scheduler;
use wasmboot_web::Body;

fn bearer_token(head: &Parts) -> Option<&str> {
    let (scheme, token) = head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// RFC 6750 asks for at least one parameter, and for an error only if there was a token.
fn unauthorized(head: &Parts) -> Response<Bytes> {
    let challenge = match bearer_token(head) {
        Some(_) => r#"Bearer realm="actuator", error="invalid_token""#,
        None => r#"Bearer realm="actuator""#,
    };
    let response = problem_response(StatusCode::UNAUTHORIZED, "This needs the management token.");
    with_header(response, WWW_AUTHENTICATE, challenge)
}

fn method_not_allowed(takes_post: bool) -> Response<Bytes> {
    let (detail, allowed) = if takes_post {
        ("This path takes GET, HEAD and POST.", "GET, HEAD, POST")
    } else {
        ("This path takes GET and HEAD.", "GET, HEAD")
    };
    with_header(problem_response(StatusCode::METHOD_NOT_ALLOWED, detail), ALLOW, allowed)
}

impl Actuator {
    /// Splits a path into the name of an exposed endpoint and what follows it. The list of endpoints has an empty name.
    fn split_path<'a>(&self, path: &'a str) -> Option<(&'a str, &'a str)> {
        let path = path.strip_prefix(&self.base_path)?;
        if matches!(path, "" | "/") && !self.base_path.is_empty() {
            return Some(("", ""));
        }
        let path = path.strip_prefix('/')?;
        let (name, rest) = path.split_once('/').unwrap_or((path, ""));
        self.exposure.contains(name).then_some((name, rest))
    }

    pub(crate) fn serves_path(&self, path: &str) -> bool {
        self.split_path(path).is_some()
    }

    pub(crate) fn has_token(&self, head: &Parts) -> bool {
        bearer_token(head).is_some_and(|token| self.token == Some(blake3::hash(token.as_bytes())))
    }

    /// Answers a request for an endpoint. `origin` is what the client's URL has before the base path.
    pub async fn answer(&self, head: &Parts, body: Body, origin: &str) -> Response<Bytes> {
        let Some((endpoint, rest)) = self.split_path(head.uri.path()) else {
            return not_found();
        };
        let rest = percent_encoding::percent_decode_str(rest).decode_utf8_lossy();
        let added = self.exposure.find_added(endpoint);
        let is_read = matches!(head.method, Method::GET | Method::HEAD);
        let is_logger = endpoint == "loggers" && !rest.is_empty();
        let sets_level = is_logger && head.method == Method::POST;
        if !is_read && !sets_level && added.is_none() {
            return method_not_allowed(is_logger);
        }

        // The dashboard's files hold no data, and the page asks for the token itself.
        if endpoint == "dashboard"
            && let Some(file) = dashboard::file(&rest, head.uri.path())
        {
            return file;
        }
        let is_authorized = self.has_token(head);
        if endpoint == "health" {
            return match self.health(&rest, Audience::client(is_authorized)).await {
                Some((status, health)) => json_response(head, status, &health),
                None => not_found(),
            };
        }
        if self.token.is_some() && !is_authorized {
            return unauthorized(head);
        }

        if let Some(added) = added {
            if !is_read && !is_authorized {
                let detail =
                    format!("The endpoint `{endpoint}` takes changes only once there is a `management.token`.");
                return problem_response(StatusCode::FORBIDDEN, &detail);
            }
            return added.clone().answer(head, body, &rest).await;
        }
        match endpoint {
            "" => json_response(head, StatusCode::OK, &self.links(origin)),
            "dashboard" if let Some(added) = self.exposure.find_added(&rest) => {
                added.clone().answer(head, body, "").await
            }
            _ if sets_level => loggers::set_level(head, body, &rest).await,
            _ => self.describe(head, endpoint, &rest).await,
        }
    }

    /// Answers the endpoints that describe the started application.
    async fn describe(&self, head: &Parts, endpoint: &str, rest: &str) -> Response<Bytes> {
        let started = self.started.get();
        let Some((started, context)) = started.zip(started.and_then(|started| started.context.upgrade())) else {
            return problem_response(StatusCode::SERVICE_UNAVAILABLE, "The application has not started.");
        };
        let properties = self.properties(started);
        let value = match (endpoint, rest) {
            ("prometheus", "") => return metrics::prometheus(&self.read_metrics(&context)),
            ("metrics", name) => return metrics::describe(head, name, &self.read_metrics(&context)),
            ("info", "") => Some(properties.info()),
            ("env", "") => Some(properties.all()),
            ("env", key) => properties.one(key),
            ("configprops", prefix) => properties.bound(&context, prefix),
            ("beans", "") => Some(report::beans(&context, &started.report)),
            ("conditions", "") => Some(report::conditions(&context, &started.report)),
            ("mappings", "") => Some(report::mappings(&context, &started.report)),
            ("startup", "") => Some(self.startup(&context)),
            ("scheduledtasks", "") => context.service::<Scheduler>().map(|scheduler| scheduler.describe()),
            ("loggers", "") => Some(logging::describe_loggers(context.beans().map(|bean| bean.name()))),
            ("loggers", name) => Some(logging::describe_logger(name)),
            ("dashboard", "application") => Some(json!({
                "report": started.report,
                "env": properties.all(),
                "startup": self.startup(&context),
            })),
            ("dashboard", "live") => Some(self.live_data(started, &context).await),
            _ => None,
        };
        value.map_or_else(not_found, |value| json_response(head, StatusCode::OK, &value))
    }

    fn properties<'a>(&'a self, started: &'a Started) -> Properties<'a> {
        Properties {
            environment: &started.environment,
            schema: &self.schema,
        }
    }

    fn startup(&self, context: &Context) -> Value {
        report::startup(context, self.steps.lock().as_ref())
    }

    /// Returns what the dashboard polls for.
    async fn live_data(&self, started: &Started, context: &Context) -> Value {
        let health = self.health("", Audience::Dashboard).await;
        let added: Vec<_> = self.exposure.added().iter().map(|endpoint| endpoint.name()).collect();
        json!({
            "started": jiff::Timestamp::try_from(started.time).unwrap_or_default().as_millisecond(),
            "health": health.map(|(_, health)| health),
            "addedEndpoints": added,
            "series": dashboard::series(&self.read_metrics(context)),
        })
    }

    fn links(&self, origin: &str) -> Value {
        let link = |path: &str| json!({ "href": format!("{origin}{}{path}", self.base_path), "templated": path.contains('{') });
        let mut links = json!({ "self": link("") });
        for &endpoint in self.exposure.names() {
            links[endpoint] = link(&format!("/{endpoint}"));
            if let Some(variable) = self.path_variable(endpoint) {
                let name = format!("{endpoint}-{}", variable.trim_start_matches('*'));
                links[name] = link(&format!("/{endpoint}/{{{variable}}}"));
            }
        }
        json!({ "_links": links })
    }

    fn path_variable(&self, endpoint: &str) -> Option<&'static str> {
        match endpoint {
            "health" => Some("*path"),
            "metrics" => Some("requiredMetricName"),
            "env" => Some("toMatch"),
            "loggers" => Some("name"),
            "configprops" => Some("prefix"),
            other => self.exposure.find_added(other)?.path_variable(),
        }
    }
}
