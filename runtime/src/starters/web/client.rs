//! The `http` factory: a WIT interface as a client of an HTTP API. It is a route in reverse.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, COOKIE, HOST};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use mime::Mime;
use serde_json::Value;
use wasmtime_wasi_http::RequestOptions;

use super::answers::Returns;
use super::binding::{Parameter, Parameters};
use super::body::{full, to_wasi};
use super::exchange::change_header;
use super::routing::{Pattern, has_body, media, parse_target};
use super::settings::limit;
use super::urls;
use crate::context::{Call, Factory, Failure, Interceptor, Reply, until};
use crate::diagnostics::{Problem, Problems};
use crate::environment::Located;
use crate::plan::Definition;
use crate::plan::web::{ClientSettings, Origin};
use crate::sandbox::{Builder, FunctionId, Outbound, Shape, Trail, Type, ValueRef};

pub(super) struct Http;

struct Client {
    settings: ClientSettings,
    outbound: Outbound,
    headers: HeaderMap,
    method: Method,
    pattern: Pattern,
    parameters: Parameters,
    returns: Returns,
    /// The media type of the request's body, if it is declared.
    sends: Option<Mime>,
    most_bytes: usize,
}

impl Factory for Http {
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        let (bean, (name, signature)) = (&definition.name, definition.world.exported(function));
        let (subject, own) = (
            format!("`{name}` of `{bean}`"),
            definition.functions.get(&function).cloned().unwrap_or_default(),
        );
        let settings = definition.settings.client.clone().unwrap_or_default().0;
        let outbound = Outbound::new(bean.clone(), definition.grants.clone());
        check_url(bean, &settings.url, &outbound)?;
        let text = own.request.as_ref().ok_or_else(|| {
            Problem::error("invalid-route", format!("{subject} has no `request`")).fix(format!(
                "add to [beans.{bean}]: functions.{name}.request = \"GET /path\""
            ))
        })?;
        let (methods, path) = parse_target(text)?;
        let (pattern, mut problems) = (
            Pattern::of(&Located {
                value: path,
                place: text.place.clone(),
            })?,
            Problems::default(),
        );
        let parameters = Parameters::new(&subject, signature, &own, &pattern, has_body(&methods), &mut problems)
            .map_err(|problem| problem.at(&text.place))?;
        let is_filled = (0..pattern.variables.len())
            .all(|at| parameters.each.iter().any(|parameter| parameter.variable == Some(at)));
        let (Ok([method]), true) = (
            <[Method; 1]>::try_from(methods),
            is_filled && pattern.expand(|_, _| String::new()).is_some(),
        ) else {
            let problem =
                Problem::error("invalid-route", format!("{subject} cannot send `{}`", text.value)).at(&text.place);
            return Err(problem
                .fix("give one method, and a path without wildcards or a query, whose variables are all parameters"));
        };
        let mut headers = HeaderMap::new();
        for (name, value) in &settings.headers.0 {
            change_header(&mut headers, name, Some(value), true)
                .map_err(|reason| Problem::error("invalid-value", reason).fix("correct `client.headers`"))?;
        }
        let (returns, sends) = (
            Returns::new(&subject, signature, &own)?,
            own.consumes.first().map(media::parse).transpose()?,
        );
        let usual = if returns
            .success()
            .is_some_and(|shape| shape.ty == Type::String || shape.is_bytes())
        {
            "*/*"
        } else {
            "application/json"
        };
        let accepted = own
            .produces
            .as_ref()
            .map(media::parse)
            .transpose()?
            .and_then(|media| HeaderValue::from_str(media.as_ref()).ok());
        headers
            .entry(ACCEPT)
            .or_insert(accepted.unwrap_or(HeaderValue::from_static(usual)));
        let most_bytes = usize::try_from(definition.settings.limits.memory.0).unwrap_or(usize::MAX);
        Ok(Arc::new(Client {
            settings,
            outbound,
            headers,
            method,
            pattern,
            parameters,
            returns,
            sends,
            most_bytes,
        }))
    }
}

fn check_url(bean: &str, url: &Located<String>, outbound: &Outbound) -> Result<(), Problem> {
    let parsed = url
        .parse::<Uri>()
        .ok()
        .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")) && !url.contains(['?', '#', '@']));
    let Some(uri) = parsed else {
        let problem = Problem::error(
            "invalid-value",
            format!("`{bean}` needs the URL of its server, without a query or a user"),
        );
        return Err(problem
            .at(&url.place)
            .fix("set `client.url`, such as https://api.example.com/v1; credentials go in `client.headers`"));
    };
    let origin = format!(
        "{}://{}",
        uri.scheme_str().unwrap_or_default(),
        uri.authority().map_or("", |authority| authority.as_str())
    );
    let problem = || {
        Problem::error(
            "not-granted",
            format!("`{bean}` is a client of {origin}, and is not granted that"),
        )
        .at(&url.place)
    };
    outbound
        .covers(&uri)
        .then_some(())
        .ok_or_else(|| problem().fix(format!("add to [beans.{bean}]: allow.http = [\"{origin}\"]")))
}

/// The values that a query, a header or a path has for a value: none, one, or one for each item.
fn texts(value: ValueRef<'_>) -> Vec<String> {
    let text = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    match serde_json::to_value(value).unwrap_or_default() {
        Value::Null => Vec::new(),
        Value::Array(items) => items.into_iter().map(text).collect(),
        other => vec![text(other)],
    }
}

fn add_pairs(pairs: &mut Vec<String>, key: &str, value: ValueRef<'_>) {
    match value.present() {
        Some(record) if matches!(record.shape.ty, Type::Record(_)) => {
            record.fields().for_each(|(part, field)| {
                add_pairs(pairs, format!("{key}.{}", part.key).trim_start_matches('.'), field)
            });
        }
        _ => pairs.extend(
            texts(value)
                .iter()
                .map(|text| format!("{}={}", urls::encode(key), urls::encode(text))),
        ),
    }
}

impl Client {
    fn request(&self, arguments: ValueRef<'_>) -> Result<Request<Bytes>, String> {
        let all = || {
            self.parameters
                .each
                .iter()
                .zip(arguments.fields().map(|(_, value)| value))
        };
        let (mut headers, mut query) = (self.headers.clone(), Vec::new());
        for (parameter @ Parameter { key, .. }, value) in all().filter(|(_, value)| value.present().is_some()) {
            match parameter.origin {
                Origin::Query => add_pairs(&mut query, if parameter.is_spread() { "" } else { key }, value),
                Origin::Header => change_header(&mut headers, key, Some(&texts(value).join(", ")), false)?,
                Origin::Cookie => {
                    let earlier = headers
                        .get(COOKIE)
                        .and_then(|known| known.to_str().ok())
                        .map(|known| format!("{known}; "))
                        .unwrap_or_default();
                    change_header(
                        &mut headers,
                        "cookie",
                        Some(&format!("{earlier}{key}={}", urls::encode(&texts(value).join(",")))),
                        false,
                    )?;
                }
                _ => {}
            }
        }
        let mut is_within = true;
        let path = self.pattern.expand(|at, is_rest| {
            let text = all()
                .find(|(parameter, _)| parameter.variable == Some(at))
                .map(|(_, value)| texts(value).join(","))
                .unwrap_or_default();
            let segments: Vec<&str> = if is_rest {
                text.trim_start_matches('/').split('/').collect()
            } else {
                vec![&text]
            };
            is_within &= !segments
                .iter()
                .any(|segment| [".", ".."].contains(segment) || (segment.is_empty() && !is_rest));
            Vec::from_iter(segments.into_iter().map(urls::encode)).join("/")
        });
        let path = path
            .filter(|_| is_within)
            .ok_or("a value in the path is empty, `.` or `..`, which would lead to another path")?;
        let query = if query.is_empty() {
            String::new()
        } else {
            format!("?{}", query.join("&"))
        };
        let uri: Uri = format!(
            "{}{}{query}",
            self.settings.url.trim_end_matches('/'),
            urls::location("", &path)
        )
        .parse()
        .map_err(|error| format!("its URL is not valid: {error}"))?;
        headers.extend(
            uri.authority()
                .and_then(|host| HeaderValue::from_str(host.as_str()).ok())
                .map(|host| (HOST, host)),
        );

        let in_body: Vec<_> = all()
            .filter(|(parameter, _)| matches!(parameter.origin, Origin::Body | Origin::Field))
            .collect();
        let (body, usual) = self.body(&in_body).map_err(|error| error.to_string())?;
        let media = HeaderValue::from_str(self.sends.as_ref().map_or(usual, Mime::as_ref))
            .ok()
            .filter(|_| !in_body.is_empty());
        headers.extend(media.map(|media| (CONTENT_TYPE, media)));
        let mut request = Request::new(body.into());
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (self.method.clone(), uri, headers);
        Ok(request)
    }

    /// With its usual media type.
    fn body(&self, values: &[(&Parameter, ValueRef<'_>)]) -> serde_json::Result<(Vec<u8>, &'static str)> {
        let json = match values {
            [] => Vec::new(),
            [(whole, value)] if whole.is_raw() => {
                let usual = if whole.shape.required().is_bytes() {
                    "application/octet-stream"
                } else {
                    "text/plain; charset=utf-8"
                };
                return Ok((value.present().map(ValueRef::bytes).unwrap_or_default().to_vec(), usual));
            }
            _ if self
                .sends
                .as_ref()
                .is_some_and(|media| media::covers(&mime::APPLICATION_WWW_FORM_URLENCODED, media)) =>
            {
                let mut pairs = Vec::new();
                values.iter().for_each(|(parameter, value)| {
                    add_pairs(
                        &mut pairs,
                        if parameter.origin == Origin::Body {
                            ""
                        } else {
                            &parameter.key
                        },
                        *value,
                    )
                });
                pairs.join("&").into_bytes()
            }
            [(whole, value)] if whole.origin == Origin::Body => serde_json::to_vec(value)?,
            _ => serde_json::to_vec(&indexmap::IndexMap::<_, _>::from_iter(
                values.iter().map(|(parameter, value)| (&parameter.key, value)),
            ))?,
        };
        Ok((json, "application/json"))
    }

    async fn exchange(&self, request: Request<Bytes>) -> Result<(StatusCode, Option<Mime>, Bytes), String> {
        let options = RequestOptions {
            connect_timeout: limit(self.settings.connect_timeout),
            ..RequestOptions::default()
        };
        let (response, _connection) = self
            .outbound
            .clone()
            .send(request.map(|body| to_wasi(full(body))), options)
            .await
            .map_err(|error| error.to_string())?;
        let (head, body) = response.into_parts();
        let body = Limited::new(body, self.most_bytes)
            .collect()
            .await
            .map_err(|error| format!("its response cannot be read: {error}"))?;
        Ok((head.status, media::content_type(&head.headers), body.to_bytes()))
    }

    /// Writes the result for a response. The error is why there is none.
    fn read(
        &self,
        builder: &mut Builder,
        shape: &Shape,
        status: StatusCode,
        media: Option<&Mime>,
        body: &[u8],
    ) -> Result<(), String> {
        let is_result = matches!(shape.ty, Type::Result(_));
        let mapped = self.returns.errors.iter().find(|(_, known)| *known == status);
        let target = match mapped {
            Some((case, _)) => builder
                .put_case(shape, 0, 1)
                .and_then(|(error, at)| put_named_case(builder, error, at, case)),
            None if status == StatusCode::NOT_FOUND && self.returns.ok().is_some_and(Shape::is_optional) => {
                return Ok(());
            }
            None if !status.is_success() => return Err(format!("it answered {status}")),
            None if is_result => builder.put_case(shape, 0, 0),
            None => Some((shape, 0)),
        };
        let Some((shape, at)) =
            target.filter(|(shape, _)| !(shape.is_optional() && (body.is_empty() || body == b"null")))
        else {
            return Ok(());
        };
        let (shape, at) = builder.put_some(shape, at);
        let json = || {
            media
                .filter(|media| media::is_json(media))
                .and_then(|_| serde_json::from_slice::<Value>(body).ok())
        };
        let too_large = |_| "its response is too large".to_owned();
        match (shape.ty == Type::String, mapped.and_then(|_| json())) {
            (true, _) => {
                let text = json().and_then(|json| {
                    Some(
                        json.as_str()
                            .or(json["detail"].as_str().filter(|_| mapped.is_some()))?
                            .to_owned(),
                    )
                });
                builder
                    .put_bytes(
                        at,
                        text.unwrap_or_else(|| String::from_utf8_lossy(body).into_owned())
                            .as_bytes(),
                    )
                    .map_err(too_large)?;
            }
            (_, Some(problem)) if problem.get("error").is_some() => builder
                .put_value(shape, at, &problem["error"], Trail::Root)
                .map_err(|error| error.to_string())?,
            _ if shape.is_bytes() && !media.is_some_and(media::is_json) => {
                builder.put_bytes(at, body).map_err(too_large)?
            }
            _ => builder
                .put_json(shape, at, body, Trail::Root)
                .map_err(|error| format!("its response is not valid JSON: {error}"))?,
        }
        let flaw = builder.flaws.first().map(|flaw| {
            format!(
                "its response does not fit: {} {}",
                if flaw.field.is_empty() { "it" } else { &flaw.field },
                flaw.message
            )
        });
        flaw.map_or(Ok(()), Err)
    }
}

/// Chooses a case of an error, or of an error inside it. Gives the place of its payload.
fn put_named_case<'a>(builder: &mut Builder, shape: &'a Shape, at: usize, case: &str) -> Option<(&'a Shape, usize)> {
    fn has(shape: &Shape, case: &str) -> bool {
        matches!(shape.ty, Type::Variant(_) | Type::Enum(_))
            && shape
                .parts
                .iter()
                .any(|part| part.name == case || part.shape.as_ref().is_some_and(|inner| has(inner, case)))
    }
    if let Some(own) = shape.position(case) {
        return builder.put_case(shape, at, own);
    }
    let outer = shape
        .parts
        .iter()
        .position(|part| part.shape.as_ref().is_some_and(|inner| has(inner, case)))?;
    builder
        .put_case(shape, at, outer)
        .and_then(|(inner, at)| put_named_case(builder, inner, at, case))
}

#[async_trait]
impl Interceptor for Client {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let fail = |reason: String| {
            call.fail(format!(
                "{} {}{}: {reason}",
                self.method,
                self.settings.url.trim_end_matches('/'),
                self.pattern.text
            ))
        };
        let request = self
            .request(call.arguments.view(&self.parameters.shape))
            .map_err(fail)?;
        let deadline =
            limit(self.settings.timeout).and_then(|timeout| tokio::time::Instant::now().checked_add(timeout));
        let exchanged = until(deadline, self.exchange(request)).await;
        let fail = |reason: String| {
            call.fail(format!(
                "{} {}{}: {reason}",
                self.method,
                self.settings.url.trim_end_matches('/'),
                self.pattern.text
            ))
        };
        let (status, media, body) = exchanged
            .unwrap_or_else(|| {
                Err(format!(
                    "there was no whole answer within `client.timeout`, {}",
                    self.settings.timeout
                ))
            })
            .map_err(fail)?;
        let Some(shape) = &self.returns.shape else {
            return status
                .is_success()
                .then(|| call.reply_with(Default::default()))
                .ok_or_else(|| fail(format!("it answered {status}")));
        };
        let mut builder = Builder::new(shape, self.most_bytes);
        self.read(&mut builder, shape, status, media.as_ref(), &body)
            .map_err(fail)?;
        Ok(call.reply_with(builder.finish()))
    }
}
