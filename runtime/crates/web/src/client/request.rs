//! From a call's arguments to a request.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST};
use http::{HeaderValue, Request, Uri};
use mime::Mime;
use serde_json::Value;

use super::Client;
use crate::binding::Parameter;
use crate::exchange::set_header;
use crate::routing::{has_body, media};
use crate::urls;
use wasmboot_core::plan::web::Origin;
use wasmboot_sandbox::{Type, ValueRef};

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
    pub(super) fn request(&self, arguments: ValueRef<'_>) -> Result<Request<Bytes>, String> {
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
                Origin::Header => {
                    set_header(&mut headers, key, Some(&texts(value).join(", "))).map_err(|error| error.to_string())?
                }
                Origin::Cookie => {
                    let earlier = headers
                        .get(COOKIE)
                        .and_then(|known| known.to_str().ok())
                        .map(|known| format!("{known}; "))
                        .unwrap_or_default();
                    set_header(
                        &mut headers,
                        "cookie",
                        Some(&format!("{earlier}{key}={}", urls::encode(&texts(value).join(",")))),
                    )
                    .map_err(|error| error.to_string())?;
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
        if let Some(host) = uri
            .authority()
            .and_then(|host| HeaderValue::from_str(host.as_str()).ok())
        {
            headers.insert(HOST, host);
        }

        let in_body: Vec<_> = all()
            .filter(|(parameter, _)| matches!(parameter.origin, Origin::Body | Origin::Field))
            .collect();
        let (body, usual) = self.body(&in_body).map_err(|error| error.to_string())?;
        let media = HeaderValue::from_str(self.sends.as_ref().map_or(usual, Mime::as_ref))
            .ok()
            .filter(|_| !in_body.is_empty());
        if let Some(media) = media {
            headers.entry(CONTENT_TYPE).or_insert(media);
        }
        // hyper gives no length for an empty body, and some servers answer 411 then.
        if has_body(std::slice::from_ref(&self.method)) {
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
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
                values
                    .iter()
                    .filter_map(|(parameter, value)| Some((&parameter.key, value.as_member()?))),
            ))?,
        };
        Ok((json, "application/json"))
    }
}
