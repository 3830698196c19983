//! Sends a test's requests and checks the responses. Like a browser, a session keeps cookies and the latest page's CSRF
//! token between requests. It also keeps the values that steps save.

use http::header::{ACCEPT, CONTENT_TYPE, COOKIE, HeaderName, SET_COOKIE};
use http::{Request, Response};
use indexmap::IndexMap;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::Value;
use wasmboot_core::application::Application;

use super::StepFailure;
use super::file::{Expected, Step, flatten};

/// A failure quotes this much of a response's body.
const MAX_BODY_EXCERPT: usize = 2000;
/// A failed `contains` or `lacks` quotes the answer only if it is shorter than this.
const MAX_INLINE_ANSWER: usize = 200;
/// The characters that a test may write in a target although a URI cannot contain them.
const ESCAPED_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');

#[derive(Default)]
pub(super) struct Session {
    cookies: IndexMap<String, String>,
    csrf_token: Option<String>,
    saved: IndexMap<String, Value>,
}

#[derive(Default)]
struct RequestBody {
    content_type: &'static str,
    text: String,
}

impl Session {
    /// Replaces each `{{name}}` with the value that was saved under that name.
    pub fn substitute(&self, text: &str) -> Result<String, StepFailure> {
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
        let mut pieces = text.split("{{");
        let mut output = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let Some((name, rest)) = piece.split_once("}}").filter(|(name, _)| is_name(name.trim())) else {
                output.extend(["{{", piece]);
                continue;
            };
            match self.saved.get(name.trim()) {
                Some(Value::String(text)) => output.push_str(text),
                Some(other) => output.push_str(&other.to_string()),
                None => return Err(StepFailure::NotSaved(name.trim().to_owned())),
            }
            output.push_str(rest);
        }
        Ok(output)
    }

    /// Converts the value of a `json` key. A string is JSON text, since TOML has no null.
    fn json(&self, value: &toml::Value) -> Result<Value, StepFailure> {
        match value.as_str() {
            Some(text) => serde_json::from_str(&self.substitute(text)?).map_err(StepFailure::InvalidJson),
            None => self.toml_to_json(value),
        }
    }

    /// A string that is just `{{name}}` becomes the saved value, with its own type.
    fn toml_to_json(&self, value: &toml::Value) -> Result<Value, StepFailure> {
        Ok(match value {
            toml::Value::String(text) => {
                let name = text.strip_prefix("{{").and_then(|rest| rest.strip_suffix("}}"));
                match name.and_then(|name| self.saved.get(name.trim())) {
                    Some(saved) => saved.clone(),
                    None => self.substitute(text)?.into(),
                }
            }
            toml::Value::Array(items) => items
                .iter()
                .map(|item| self.toml_to_json(item))
                .collect::<Result<_, _>>()?,
            toml::Value::Table(table) => {
                let mut object = serde_json::Map::new();
                for (key, value) in table {
                    object.insert(key.clone(), self.toml_to_json(value)?);
                }
                Value::Object(object)
            }
            toml::Value::Datetime(time) => time.to_string().into(),
            other => serde_json::to_value(other).unwrap_or_default(),
        })
    }

    fn body(&self, step: &Step) -> Result<RequestBody, StepFailure> {
        let (content_type, text) = if let Some(form) = &step.form {
            ("application/x-www-form-urlencoded", self.encode_form(form)?)
        } else if let Some(json) = &step.json {
            ("application/json", self.json(json)?.to_string())
        } else if let Some(text) = &step.body {
            ("text/plain; charset=utf-8", self.substitute(text)?)
        } else {
            return Ok(RequestBody::default());
        };
        Ok(RequestBody { content_type, text })
    }

    fn encode_form(&self, form: &toml::Table) -> Result<String, StepFailure> {
        let mut pairs = Vec::new();
        flatten("", &toml::Value::Table(form.clone()), &mut pairs);
        if let Some(token) = &self.csrf_token
            && !form.contains_key("_csrf")
        {
            pairs.push(("_csrf".to_owned(), token.clone()));
        }
        let mut encoded = form_urlencoded::Serializer::new(String::new());
        for (name, text) in pairs {
            encoded.append_pair(&name, &self.substitute(&text)?);
        }
        Ok(encoded.finish())
    }

    /// `line` is a method and a target, or only a target for a GET.
    fn build_request(&self, line: &str, step: &Step) -> Result<Request<String>, StepFailure> {
        let line = self.substitute(line)?;
        let body = self.body(step)?;
        let (method, target) = match line.trim().split_once(' ') {
            Some(parts) if !line.starts_with('/') => parts,
            _ => ("GET", line.trim()),
        };
        let target = utf8_percent_encode(target.trim(), ESCAPED_IN_TARGET).to_string();
        let mut request = Request::builder().method(method.to_uppercase().as_str()).uri(target);
        for (name, value) in &step.headers {
            request = request.header(name, self.substitute(value)?);
        }
        let cookies = Vec::from_iter(self.cookies.iter().map(|(name, value)| format!("{name}={value}"))).join("; ");
        let wants_page = step.form.is_some() && step.expect.json.is_none();
        let defaults: [(HeaderName, &str); 3] = [
            (CONTENT_TYPE, body.content_type),
            (COOKIE, &cookies),
            (ACCEPT, if wants_page { "text/html, */*;q=0.8" } else { "" }),
        ];
        for (name, value) in defaults {
            if !value.is_empty() && !step.headers.keys().any(|given| name == given.as_str()) {
                request = request.header(name, value);
            }
        }
        Ok(request.body(body.text)?)
    }

    pub async fn request(&mut self, application: &Application, line: &str, step: &Step) -> Result<(), StepFailure> {
        let response = application.request(self.build_request(line, step)?).await?;
        let response = response.map(|body| String::from_utf8_lossy(&body).into_owned());
        self.store_cookies_and_token(&response);
        let checked = self
            .check(&step.expect, &response)
            .and_then(|()| self.save(step, &response));
        checked.map_err(|failure| {
            let body = response.body();
            StepFailure::InResponse {
                failure: Box::new(failure),
                status: response.status(),
                body: body[..body.floor_char_boundary(MAX_BODY_EXCERPT)].trim_end().to_owned(),
            }
        })
    }

    fn store_cookies_and_token(&mut self, response: &Response<String>) {
        for cookie in header_values(response, SET_COOKIE.as_str()) {
            let Some((name, value)) = cookie.split(';').next().and_then(|pair| pair.split_once('=')) else {
                continue;
            };
            let is_expired = cookie
                .split(';')
                .any(|attribute| attribute.trim().eq_ignore_ascii_case("max-age=0"));
            if is_expired {
                self.cookies.shift_remove(name);
            } else {
                self.cookies.insert(name.to_owned(), value.to_owned());
            }
        }
        if let Some((_, rest)) = response.body().split_once("name=\"_csrf\" value=\"") {
            self.csrf_token = rest.split('"').next().map(str::to_owned);
        }
    }

    /// Without an expected status, any below 400 is accepted.
    fn check(&self, expected: &Expected, response: &Response<String>) -> Result<(), StepFailure> {
        let status = response.status().as_u16();
        match expected.status {
            Some(expected) if expected != status => return Err(StepFailure::differs("the status", expected, status)),
            None if status >= 400 => return Err(StepFailure::differs("the status", "one below 400", status)),
            _ => {}
        }
        for (name, value) in &expected.headers {
            check_header(response, name, &self.substitute(value)?)?;
        }
        let body = response.body();
        if let Some(text) = &expected.body {
            let text = self.substitute(text)?;
            if text != *body {
                return Err(StepFailure::differs(
                    "the body",
                    format!("{text:?}"),
                    format!("{body:?}"),
                ));
            }
        }
        if let Some(json) = &expected.json {
            let expected = self.json(json)?;
            let found = serde_json::from_str(body).map_err(StepFailure::BodyIsNotJson)?;
            compare(&expected, Some(&found), "")?;
        }
        self.check_text(expected, body)
    }

    /// Checks `contains` and `lacks` against a response's body or a call's result.
    pub fn check_text(&self, expected: &Expected, answer: &str) -> Result<(), StepFailure> {
        let excerpt = if answer.len() < MAX_INLINE_ANSWER {
            format!(": {answer}")
        } else {
            String::new()
        };
        for text in expected.contains.all() {
            let text = self.substitute(text)?;
            if !answer.contains(&text) {
                return Err(StepFailure::MissingText { text, excerpt });
            }
        }
        for text in expected.lacks.all() {
            let text = self.substitute(text)?;
            if answer.contains(&text) {
                return Err(StepFailure::UnwantedText { text, excerpt });
            }
        }
        Ok(())
    }

    fn save(&mut self, step: &Step, response: &Response<String>) -> Result<(), StepFailure> {
        for (name, source) in &step.save {
            self.saved.insert(name.clone(), extract(response, source)?);
        }
        Ok(())
    }
}

/// `source` is a JSON pointer into the body, or the name of a header.
fn extract(response: &Response<String>, source: &str) -> Result<Value, StepFailure> {
    let value = if source.starts_with('/') || source.is_empty() {
        let body = serde_json::from_str::<Value>(response.body()).ok();
        body.and_then(|body| body.pointer(source).cloned())
    } else {
        let header = response.headers().get(source);
        header.and_then(|value| value.to_str().ok()).map(Value::from)
    };
    match value {
        Some(value) => Ok(value),
        None if source.starts_with('/') => Err(StepFailure::NoJsonValue(source.to_owned())),
        None => Err(StepFailure::NoHeader {
            name: source.to_owned(),
            pointer: source.trim_start_matches(['$', '.']).replace('.', "/"),
        }),
    }
}

fn header_values<'a>(response: &'a Response<String>, name: &str) -> Vec<&'a str> {
    let values = response.headers().get_all(name);
    values.iter().filter_map(|value| value.to_str().ok()).collect()
}

/// Parameters may follow the expected value, so `text/html; charset=utf-8` matches `text/html`.
fn check_header(response: &Response<String>, name: &str, expected: &str) -> Result<(), StepFailure> {
    let values = header_values(response, name);
    let matches = |value: &&str| {
        value
            .strip_prefix(expected)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(';'))
    };
    if values.iter().any(matches) {
        return Ok(());
    }
    let found = if values.is_empty() {
        "none".to_owned()
    } else {
        values.join(", ")
    };
    Err(StepFailure::differs(format!("the header {name}"), expected, found))
}

/// An object may have more keys than are expected, but an array must have the same length.
fn compare(expected: &Value, found: Option<&Value>, pointer: &str) -> Result<(), StepFailure> {
    match (expected, found) {
        (Value::Object(expected), Some(Value::Object(found))) => {
            for (key, value) in expected {
                compare(value, found.get(key), &format!("{pointer}/{key}"))?;
            }
        }
        (Value::Array(expected), Some(Value::Array(found))) if expected.len() == found.len() => {
            for (index, item) in expected.iter().enumerate() {
                compare(item, found.get(index), &format!("{pointer}/{index}"))?;
            }
        }
        (_, Some(found)) if expected == found || (found.is_f64() && expected.as_f64() == found.as_f64()) => {}
        _ => {
            let subject = if pointer.is_empty() {
                "the JSON".to_owned()
            } else {
                format!("the JSON at {pointer}")
            };
            let found = found.map_or("nothing".to_owned(), Value::to_string);
            return Err(StepFailure::differs(subject, expected, found));
        }
    }
    Ok(())
}
