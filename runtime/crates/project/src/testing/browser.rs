//! A test's requests. It keeps cookies, the latest page's CSRF token and saved values between them.

use http::header::{ACCEPT, CONTENT_TYPE, COOKIE, SET_COOKIE};
use http::{Request, Response};
use indexmap::IndexMap;
use serde_json::Value;

use super::differs;
use super::file::{Expected, Step, flatten};
use wasmboot_core::application::Application;

const MOST_SHOWN: usize = 2000;

#[derive(Default)]
pub(super) struct Browser {
    cookies: IndexMap<String, String>,
    token: Option<String>,
    saved: IndexMap<String, Value>,
}

impl Browser {
    /// Replaces each `{{name}}` with what was saved under that name.
    pub fn fill(&self, text: &str) -> Result<String, String> {
        let mut pieces = text.split("{{");
        let mut filled = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let is_name =
                |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
            match piece
                .split_once("}}")
                .map(|(name, rest)| (name.trim(), rest))
                .filter(|(name, _)| is_name(name))
            {
                Some((name, rest)) => {
                    let value = self
                        .saved
                        .get(name)
                        .ok_or_else(|| format!("no earlier step has saved `{name}`"))?;
                    filled.extend([
                        value.as_str().map_or_else(|| value.to_string(), str::to_owned).as_str(),
                        rest,
                    ]);
                }
                None => filled.extend(["{{", piece]),
            }
        }
        Ok(filled)
    }

    /// A string is JSON text, since TOML has no null.
    fn json(&self, value: &toml::Value) -> Result<Value, String> {
        match value.as_str() {
            Some(text) => serde_json::from_str(&self.fill(text)?)
                .map_err(|error| format!("the test's JSON is not valid: {error}")),
            None => self.convert(value),
        }
    }

    /// A string that is just `{{name}}` becomes the saved value, with its own type.
    fn convert(&self, value: &toml::Value) -> Result<Value, String> {
        Ok(match value {
            toml::Value::String(text) => match text
                .strip_prefix("{{")
                .and_then(|name| self.saved.get(name.strip_suffix("}}")?.trim()))
            {
                Some(saved) => saved.clone(),
                None => self.fill(text)?.into(),
            },
            toml::Value::Array(items) => items.iter().map(|item| self.convert(item)).collect::<Result<_, _>>()?,
            toml::Value::Table(table) => Value::Object(
                table
                    .iter()
                    .map(|(key, value)| Ok((key.clone(), self.convert(value)?)))
                    .collect::<Result<_, String>>()?,
            ),
            toml::Value::Datetime(time) => time.to_string().into(),
            other => serde_json::to_value(other).unwrap_or_default(),
        })
    }

    fn body(&self, step: &Step) -> Result<Option<(&'static str, String)>, String> {
        let Some(form) = &step.form else {
            let json = step
                .json
                .as_ref()
                .map(|json| self.json(json).map(|json| ("application/json", json.to_string())));
            return json
                .or(step
                    .body
                    .as_ref()
                    .map(|text| self.fill(text).map(|text| ("text/plain; charset=utf-8", text))))
                .transpose();
        };
        let (mut pairs, mut encoded) = (Vec::new(), form_urlencoded::Serializer::new(String::new()));
        flatten("", &toml::Value::Table(form.clone()), &mut pairs);
        pairs.extend(
            self.token
                .clone()
                .filter(|_| !form.contains_key("_csrf"))
                .map(|token| ("_csrf".to_owned(), token)),
        );
        for (name, text) in pairs {
            encoded.append_pair(&name, &self.fill(&text)?);
        }
        Ok(Some(("application/x-www-form-urlencoded", encoded.finish())))
    }

    pub async fn request(&mut self, application: &Application, text: &str, step: &Step) -> Result<(), String> {
        let (text, body) = (self.fill(text)?, self.body(step)?);
        let (method, target) = text
            .trim()
            .split_once(' ')
            .filter(|_| !text.starts_with('/'))
            .unwrap_or(("GET", text.trim()));
        let target = percent_encoding::utf8_percent_encode(
            target.trim(),
            &const { percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>') },
        )
        .to_string();
        let mut request = Request::builder().method(method.to_uppercase().as_str()).uri(target);
        for (name, value) in &step.headers {
            request = request.header(name, self.fill(value)?);
        }
        let cookies = Vec::from_iter(self.cookies.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
        let wants_page = step.form.is_some() && step.expect.json.is_none();
        let implied = [
            (CONTENT_TYPE, body.as_ref().map_or("", |(media, _)| media)),
            (COOKIE, &cookies),
            (ACCEPT, if wants_page { "text/html, */*;q=0.8" } else { "" }),
        ];
        for (name, value) in implied
            .into_iter()
            .filter(|(name, value)| !value.is_empty() && !step.headers.keys().any(|own| name == own.as_str()))
        {
            request = request.header(name, value);
        }
        let request = request
            .body(body.unwrap_or_default().1)
            .map_err(|error| format!("the request is not valid: {error}"))?;
        let response = application
            .request(request)
            .await
            .map_err(|error| error.to_string())?
            .map(|body| String::from_utf8_lossy(&body).into_owned());
        self.remember(&response);
        let checked = self
            .check(&step.expect, &response)
            .and_then(|()| self.save(step, &response));
        let shown = &response.body()[..response.body().floor_char_boundary(MOST_SHOWN)];
        checked.map_err(|reason| format!("{reason}\nthe response: {}\n{}", response.status(), shown.trim_end()))
    }

    fn remember(&mut self, response: &Response<String>) {
        for cookie in response
            .headers()
            .get_all(SET_COOKIE)
            .iter()
            .filter_map(|cookie| cookie.to_str().ok())
        {
            match cookie.split(';').next().and_then(|pair| pair.split_once('=')) {
                Some((name, _))
                    if cookie
                        .split(';')
                        .any(|attribute| attribute.trim().eq_ignore_ascii_case("max-age=0")) =>
                {
                    _ = self.cookies.shift_remove(name)
                }
                pair => self
                    .cookies
                    .extend(pair.map(|(name, value)| (name.to_owned(), value.to_owned()))),
            }
        }
        let token = response
            .body()
            .split_once("name=\"_csrf\" value=\"")
            .and_then(|(_, rest)| rest.split('"').next());
        self.token = token.map(str::to_owned).or(self.token.take());
    }

    /// Without an expected status, any below 400 will do.
    fn check(&self, expected: &Expected, response: &Response<String>) -> Result<(), String> {
        let (status, body) = (response.status().as_u16(), response.body());
        if expected.status.map_or(status >= 400, |expected| expected != status) {
            return Err(differs(
                "the status",
                expected
                    .status
                    .map_or("one below 400".to_owned(), |status| status.to_string()),
                status,
            ));
        }
        for (name, value) in &expected.headers {
            let (value, found) = (
                self.fill(value)?,
                Vec::from_iter(
                    response
                        .headers()
                        .get_all(name)
                        .iter()
                        .filter_map(|value| value.to_str().ok()),
                ),
            );
            // `text/html` is met by `text/html; charset=utf-8`.
            if !found.iter().any(|found| {
                found
                    .strip_prefix(&value)
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with(';'))
            }) {
                return Err(differs(
                    &format!("the header {name}"),
                    value,
                    if found.is_empty() {
                        "none".to_owned()
                    } else {
                        found.join(", ")
                    },
                ));
            }
        }
        if let Some(text) = expected
            .body
            .as_ref()
            .map(|text| self.fill(text))
            .transpose()?
            .filter(|text| text != body)
        {
            return Err(differs("the body", format!("{text:?}"), format!("{body:?}")));
        }
        if let Some(json) = &expected.json {
            compare(
                &self.json(json)?,
                Some(&serde_json::from_str(body).map_err(|error| format!("the body is not JSON: {error}"))?),
                "",
            )?;
        }
        self.check_text(expected, body)
    }

    pub fn check_text(&self, expected: &Expected, text: &str) -> Result<(), String> {
        for (parts, is_wanted) in [(&expected.contains, true), (&expected.lacks, false)] {
            for part in parts.all() {
                let (part, shown) = (
                    self.fill(part)?,
                    if text.len() < 200 {
                        format!(": {text}")
                    } else {
                        String::new()
                    },
                );
                if text.contains(&part) != is_wanted {
                    return Err(format!(
                        "{part:?} is {}in the answer{shown}",
                        if is_wanted { "not " } else { "" }
                    ));
                }
            }
        }
        Ok(())
    }

    fn save(&mut self, step: &Step, response: &Response<String>) -> Result<(), String> {
        for (name, source) in &step.save {
            let value = match source.starts_with('/') || source.is_empty() {
                true => serde_json::from_str::<Value>(response.body())
                    .ok()
                    .and_then(|body| body.pointer(source).cloned()),
                false => response
                    .headers()
                    .get(source)
                    .and_then(|value| value.to_str().ok())
                    .map(Value::from),
            };
            self.saved.insert(
                name.clone(),
                value.ok_or_else(|| match source.starts_with('/') {
                    true => format!("the response's JSON has no `{source}` to save"),
                    false => {
                        let pointer = source.trim_start_matches(['$', '.']).replace('.', "/");
                        format!("the response has no header `{source}` to save; a value in its JSON is \"/{pointer}\"")
                    }
                })?,
            );
        }
        Ok(())
    }
}

/// An object may have more keys than are expected. An array has just as many items.
fn compare(expected: &Value, found: Option<&Value>, pointer: &str) -> Result<(), String> {
    match (expected, found) {
        (Value::Object(expected), Some(Value::Object(found))) => expected
            .iter()
            .try_for_each(|(key, value)| compare(value, found.get(key), &format!("{pointer}/{key}"))),
        (Value::Array(expected), Some(Value::Array(found))) if expected.len() == found.len() => expected
            .iter()
            .enumerate()
            .try_for_each(|(at, item)| compare(item, found.get(at), &format!("{pointer}/{at}"))),
        (_, Some(found)) if expected == found || (found.is_f64() && expected.as_f64() == found.as_f64()) => Ok(()),
        _ => Err(differs(
            format!("the JSON at {pointer}").trim_end_matches(" at "),
            expected,
            found.map_or("nothing".to_owned(), Value::to_string),
        )),
    }
}
