//! Builds a request from a call's arguments.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST};
use http::{HeaderMap, HeaderValue, Request, Uri};
use indexmap::IndexMap;
use mime::Mime;
use serde_json::Value;

use super::{ClientError, ClientFunction};
use crate::binding::Parameter;
use crate::exchange::set_header;
use crate::routing::{has_body, media};
use crate::settings::Origin;
use crate::urls;
use wasmboot_sandbox::{Type, ValueRef};

type Argument<'a> = (&'a Parameter, ValueRef<'a>);

impl ClientFunction {
    pub(super) fn build_request(&self, arguments: ValueRef<'_>) -> Result<Request<Bytes>, ClientError> {
        let values = arguments.fields().map(|(_, value)| value);
        let mut arguments: Vec<Argument<'_>> = self.parameters.all.iter().zip(values).collect();
        let mut headers = self.headers.clone();
        let mut query = Vec::new();
        for &(parameter, value) in arguments.iter().filter(|(_, value)| value.present().is_some()) {
            let key = parameter.key.as_str();
            match parameter.origin {
                Origin::Query => add_pairs(&mut query, if parameter.is_spread() { "" } else { key }, value),
                Origin::Header => set_header(&mut headers, key, Some(&texts(value).join(", ")))?,
                Origin::Cookie => add_cookie(&mut headers, key, &texts(value).join(","))?,
                _ => {}
            }
        }
        let mut url = format!(
            "{}{}",
            self.base_url(),
            urls::location("", &self.build_path(&arguments)?)
        );
        if !query.is_empty() {
            url = format!("{url}?{}", query.join("&"));
        }
        let uri: Uri = url.parse()?;
        if let Some(Ok(host)) = uri.authority().map(|host| HeaderValue::from_str(host.as_str())) {
            headers.insert(HOST, host);
        }

        arguments.retain(|(parameter, _)| parameter.is_in_body());
        let (body, default_type) = self.build_body(&arguments)?;
        if !arguments.is_empty()
            && let Ok(content_type) = HeaderValue::from_str(self.body_type.as_ref().map_or(default_type, Mime::as_ref))
        {
            headers.entry(CONTENT_TYPE).or_insert(content_type);
        }
        // hyper sends no length for an empty body, and some servers answer that with 411.
        if has_body(std::slice::from_ref(&self.method)) {
            headers.insert(CONTENT_LENGTH, body.len().into());
        }
        let mut request = Request::new(body.into());
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = uri;
        *request.headers_mut() = headers;
        Ok(request)
    }

    fn build_path(&self, arguments: &[Argument<'_>]) -> Result<String, ClientError> {
        let mut is_safe = true;
        let path = self.pattern.expand(|variable, is_catch_all| {
            let argument = arguments
                .iter()
                .find(|(parameter, _)| parameter.variable == Some(variable));
            let text = argument.map(|(_, value)| texts(*value).join(",")).unwrap_or_default();
            let segments: Vec<&str> = if is_catch_all {
                text.trim_start_matches('/').split('/').collect()
            } else {
                vec![&text]
            };
            let changes_the_path =
                |segment: &&str| [".", ".."].contains(segment) || (segment.is_empty() && !is_catch_all);
            if segments.iter().any(changes_the_path) {
                is_safe = false;
            }
            Vec::from_iter(segments.into_iter().map(urls::encode)).join("/")
        });
        path.filter(|_| is_safe).ok_or(ClientError::UnsafePathValue)
    }

    /// Returns the body with its content type, unless another is declared.
    fn build_body(&self, arguments: &[Argument<'_>]) -> serde_json::Result<(Vec<u8>, &'static str)> {
        const JSON: &str = "application/json";
        Ok(match arguments {
            [] => (Vec::new(), JSON),
            [(parameter, value)] if parameter.is_raw() => {
                let bytes = value.present().map(ValueRef::bytes).unwrap_or_default().to_vec();
                if parameter.shape.required().is_bytes() {
                    (bytes, "application/octet-stream")
                } else {
                    (bytes, "text/plain; charset=utf-8")
                }
            }
            _ if self.body_type.as_ref().is_some_and(media::is_url_encoded) => {
                let mut pairs = Vec::new();
                for (parameter, value) in arguments {
                    let key = if parameter.origin == Origin::Body {
                        ""
                    } else {
                        &parameter.key
                    };
                    add_pairs(&mut pairs, key, *value);
                }
                (pairs.join("&").into_bytes(), "application/x-www-form-urlencoded")
            }
            [(parameter, value)] if parameter.origin == Origin::Body => (serde_json::to_vec(value)?, JSON),
            _ => {
                let members = arguments
                    .iter()
                    .filter_map(|(parameter, value)| Some((&parameter.key, value.as_member()?)));
                (serde_json::to_vec(&members.collect::<IndexMap<_, _>>())?, JSON)
            }
        })
    }
}

/// Returns a value's texts in a query, a header or a path: none for `none`, one for each item of a list, and otherwise one.
fn texts(value: ValueRef<'_>) -> Vec<String> {
    let text = |value: Value| match value {
        Value::String(text) => text,
        other => other.to_string(),
    };
    match serde_json::to_value(value).unwrap_or_default() {
        Value::Null => Vec::new(),
        Value::Array(items) => items.into_iter().map(text).collect(),
        other => vec![text(other)],
    }
}

/// Adds the encoded `key=value` pairs of a value. The fields of a record get dotted keys.
fn add_pairs(pairs: &mut Vec<String>, key: &str, value: ValueRef<'_>) {
    if let Some(record) = value
        .present()
        .filter(|value| matches!(value.shape.ty, Type::Record(_)))
    {
        for (part, field) in record.fields() {
            add_pairs(pairs, format!("{key}.{}", part.key).trim_start_matches('.'), field);
        }
        return;
    }
    for text in texts(value) {
        pairs.push(format!("{}={}", urls::encode(key), urls::encode(&text)));
    }
}

fn add_cookie(headers: &mut HeaderMap, name: &str, value: &str) -> Result<(), ClientError> {
    let mut cookies = format!("{name}={}", urls::encode(value));
    if let Some(Ok(earlier)) = headers.get(COOKIE).map(HeaderValue::to_str) {
        cookies = format!("{earlier}; {cookies}");
    }
    Ok(set_header(headers, "cookie", Some(&cookies))?)
}
