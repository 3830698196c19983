//! Plans one function of an `http` bean, and checks that its request can be sent.

use std::sync::Arc;

use http::header::{ACCEPT, ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue, Uri};
use mime::Mime;

use super::ClientFunction;
use crate::binding::Parameters;
use crate::exchange::add_header;
use crate::responses::Returns;
use crate::routing::{Pattern, has_body, media, parse_route};
use crate::settings::{BeanSettings, ClientSettings, FunctionSettings, Origin};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_core::context::{Factory, Interceptor};
use wasmboot_core::plan::Definition;
use wasmboot_sandbox::{FunctionId, HttpClient, Type};

pub(crate) struct HttpClientFactory {
    pub policy: Arc<Policy>,
}

impl Factory for HttpClientFactory {
    fn implement(&self, definition: &Definition, function: FunctionId) -> Result<Arc<dyn Interceptor>, Problem> {
        let bean = &definition.name;
        let (name, signature) = definition.world.exported(function);
        let subject = format!("`{name}` of `{bean}`");
        let settings: &FunctionSettings = definition.function_settings(function);
        let client = definition
            .bean_settings::<BeanSettings>()
            .client
            .clone()
            .unwrap_or_default()
            .0;
        let outbound = HttpClient::new(bean.clone(), definition.grants.clone());
        check_url(bean, &client.url, &outbound)?;

        let Some(request) = &settings.request else {
            // A `request` that could not be bound is reported as that, and not as missing.
            let binding_problem = definition
                .functions
                .get(&function)
                .and_then(|core| core.wrong_value.clone());
            return Err(binding_problem.unwrap_or_else(|| {
                let fix = format!("add to [beans.{bean}]: functions.{name}.request = \"GET /path\"");
                Problem::error("invalid-route", format!("{subject} has no `request`")).fix(fix)
            }));
        };
        let cannot_send =
            |what: String| Problem::error("invalid-route", format!("{subject} cannot send {what}")).at(&request.place);
        let (methods, path) = parse_route(request)?;
        let pattern = Pattern::from_setting(&Located {
            value: path,
            place: request.place.clone(),
        })?;
        // The warnings about routes, and the rules for their input, do not apply to a client.
        let ignored = &mut Problems::default();
        let parameters = Parameters::new(
            &subject,
            signature,
            settings,
            &pattern,
            has_body(&methods),
            &self.policy,
            ignored,
        )
        .map_err(|problem| problem.at(&request.place))?;
        let is_bound = |variable| {
            parameters
                .all
                .iter()
                .any(|parameter| parameter.variable == Some(variable))
        };
        let has_concrete_path = !pattern.has_wildcards() && (0..pattern.variables.len()).all(is_bound);
        let method = match &methods[..] {
            [method] if has_concrete_path => method.clone(),
            _ => {
                let fix =
                    "give one method, and a path without wildcards or a query, whose variables are all parameters";
                return Err(cannot_send(format!("`{}`", request.value)).fix(fix));
            }
        };
        if let Some(parameter) = parameters
            .all
            .iter()
            .find(|parameter| parameter.origin == Origin::Principal)
        {
            return Err(cannot_send(format!("`{}` as a principal", parameter.name)).fix("send it in a `header`"));
        }

        let mut headers = configured_headers(&client)?;
        let returns = Returns::new(&subject, signature, settings)?;
        let body_type = body_type(&subject, settings, &parameters)?;
        add_default_headers(&mut headers, settings, &returns)?;
        let max_response_bytes = definition.settings.limits.memory.0.min(self.policy.limits.value_size);
        Ok(Arc::new(ClientFunction {
            settings: client,
            outbound,
            policy: self.policy.clone(),
            headers,
            method,
            pattern,
            parameters,
            returns,
            body_type,
            max_response_bytes: usize::try_from(max_response_bytes).unwrap_or(usize::MAX),
        }))
    }
}

fn check_url(bean: &str, url: &Located<String>, outbound: &HttpClient) -> Result<(), Problem> {
    let is_base_url = |uri: &Uri| matches!(uri.scheme_str(), Some("http" | "https")) && !url.contains(['?', '#', '@']);
    let Some(uri) = url.parse::<Uri>().ok().filter(is_base_url) else {
        let message = format!("`{bean}` needs the URL of its server, without a query or a user");
        let fix = "set `client.url`, such as https://api.example.com/v1; credentials go in `client.headers`";
        return Err(Problem::error("invalid-value", message).at(&url.place).fix(fix));
    };
    if outbound.covers(&uri) {
        return Ok(());
    }
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    let origin = format!("{}://{authority}", uri.scheme_str().unwrap_or_default());
    let message = format!("`{bean}` is a client of {origin}, and is not granted that");
    let fix = format!("add to [beans.{bean}]: allow.http = [\"{origin}\"]");
    Err(Problem::error("not-granted", message).at(&url.place).fix(fix))
}

fn configured_headers(client: &ClientSettings) -> Result<HeaderMap, Problem> {
    let mut headers = HeaderMap::new();
    for (name, value) in &client.headers.0 {
        add_header(&mut headers, name, value)
            .map_err(|error| Problem::error("invalid-value", error.to_string()).fix("correct `client.headers`"))?;
    }
    Ok(headers)
}

/// Returns the first of `consumes`. Parameters can only be written as JSON or as a URL-encoded form.
fn body_type(subject: &str, settings: &FunctionSettings, parameters: &Parameters) -> Result<Option<Mime>, Problem> {
    let Some(text) = settings.consumes.first() else {
        return Ok(None);
    };
    let media = media::parse(text)?;
    if parameters.parses_body() && !media::is_json(&media) && !media::is_url_encoded(&media) {
        let message = format!("{subject} cannot write its parameters as {media}");
        let fix = "use application/json or application/x-www-form-urlencoded, or take the whole body as a list<u8>";
        return Err(Problem::error("invalid-route", message).at(&text.place).fix(fix));
    }
    Ok(Some(media))
}

fn add_default_headers(headers: &mut HeaderMap, settings: &FunctionSettings, returns: &Returns) -> Result<(), Problem> {
    let declared = settings.produces.as_ref().map(media::parse).transpose()?;
    let declared = declared.and_then(|media| HeaderValue::from_str(media.as_ref()).ok());
    let is_raw = returns
        .success()
        .is_some_and(|shape| shape.ty == Type::String || shape.is_bytes());
    let implied = HeaderValue::from_static(if is_raw { "*/*" } else { "application/json" });
    headers.entry(ACCEPT).or_insert(declared.unwrap_or(implied));
    // Without this header, a server may compress as it likes.
    headers
        .entry(ACCEPT_ENCODING)
        .or_insert(HeaderValue::from_static("identity"));
    // Some servers refuse a request without this header.
    let agent = concat!("wasmboot/", env!("CARGO_PKG_VERSION"));
    headers.entry(USER_AGENT).or_insert(HeaderValue::from_static(agent));
    Ok(())
}
