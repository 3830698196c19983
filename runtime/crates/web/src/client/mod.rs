//! The `http` factory: a WIT interface as a client of an HTTP API. It is a route in reverse.

mod request;
mod response;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::{ACCEPT, ACCEPT_ENCODING, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Request, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use mime::Mime;
use wasmtime_wasi_http::RequestOptions;

use super::binding::Parameters;
use super::body::{full, to_wasi};
use super::exchange::add_header;
use super::responses::Returns;
use super::routing::{Pattern, has_body, media, parse_route};
use super::settings::nonzero;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_config::tenancy;
use wasmboot_core::context::{Call, Factory, Failure, Interceptor, Reply, until};
use wasmboot_core::plan::Definition;
use wasmboot_core::plan::web::{ClientSettings, Origin};
use wasmboot_sandbox::{Builder, FunctionId, Outbound, Type};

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
            own.wrong_value.clone().unwrap_or_else(|| {
                Problem::error("invalid-route", format!("{subject} has no `request`")).fix(format!(
                    "add to [beans.{bean}]: functions.{name}.request = \"GET /path\""
                ))
            })
        })?;
        let (methods, path) = parse_route(text)?;
        let (pattern, mut problems) = (
            Pattern::from_setting(&Located {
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
        if let Some(own) = parameters
            .each
            .iter()
            .find(|parameter| parameter.origin == Origin::Principal)
        {
            let problem = Problem::error(
                "invalid-route",
                format!("{subject} cannot send `{}` as a principal", own.name),
            );
            return Err(problem.at(&text.place).fix("send it in a `header`"));
        }
        let mut headers = HeaderMap::new();
        for (name, value) in &settings.headers.0 {
            add_header(&mut headers, name, value).map_err(|reason| {
                Problem::error("invalid-value", reason.to_string()).fix("correct `client.headers`")
            })?;
        }
        let (returns, sends) = (
            Returns::new(&subject, signature, &own)?,
            own.consumes.first().map(media::parse).transpose()?,
        );
        let is_writable =
            |media: &Mime| media::is_json(media) || media::covers(&mime::APPLICATION_WWW_FORM_URLENCODED, media);
        if let Some(media) = sends
            .as_ref()
            .filter(|media| parameters.parses_body() && !is_writable(media))
        {
            let problem = Problem::error(
                "invalid-route",
                format!("{subject} cannot write its parameters as {media}"),
            );
            return Err(problem.at(&own.consumes[0].place).fix(
                "use application/json or application/x-www-form-urlencoded, or take the whole body as a list<u8>",
            ));
        }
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
        // Without the first a server may compress as it likes, and without the second some refuse to answer.
        for (name, value) in [
            (ACCEPT_ENCODING, "identity"),
            (USER_AGENT, concat!("wasmboot/", env!("CARGO_PKG_VERSION"))),
        ] {
            headers.entry(name).or_insert(HeaderValue::from_static(value));
        }
        let value_size = tenancy::current().map_or(u64::MAX, |tenancy| tenancy.bounds().value_size);
        let most_bytes = usize::try_from(definition.settings.limits.memory.0.min(value_size)).unwrap_or(usize::MAX);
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

impl Client {
    async fn exchange(&self, request: Request<Bytes>) -> Result<(StatusCode, Option<Mime>, Bytes), String> {
        let options = RequestOptions {
            connect_timeout: nonzero(self.settings.connect_timeout),
            ..RequestOptions::default()
        };
        let (response, _connection) = self
            .outbound
            .clone()
            .send(request.map(|body| to_wasi(full(body))), options)
            .await
            .map_err(|error| error.to_string())?;
        let (head, body) = response.into_parts();
        let (mut body, mut bytes) = (Limited::new(body, self.most_bytes), Vec::new());
        let mut charge = tenancy::charge_memory(0).unwrap_or_default();
        let unreadable = |error: &dyn std::fmt::Display| format!("its response cannot be read: {error}");
        while let Some(frame) = body.frame().await {
            let piece = frame
                .map_err(|error| unreadable(&error))?
                .into_data()
                .unwrap_or_default();
            charge
                .grow(piece.len() as u64)
                .map_err(|exceeded| unreadable(&exceeded))?;
            bytes.extend_from_slice(&piece);
        }
        if let Some(coding) = media::coding(&head.headers).filter(|_| head.status.is_success() && !bytes.is_empty()) {
            return Err(unreadable(&format_args!("it has the Content-Encoding {coding}")));
        }
        Ok((head.status, media::content_type(&head.headers), bytes.into()))
    }

    fn fail(&self, call: &Call, reason: &str) -> Failure {
        let url = self.settings.url.trim_end_matches('/');
        call.fail(format!("{} {url}{}: {reason}", self.method, self.pattern.text))
    }
}

#[async_trait]
impl Interceptor for Client {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let fail = |reason: String| self.fail(&call, &reason);
        let request = self
            .request(call.arguments.view(&self.parameters.shape))
            .map_err(fail)?;
        let deadline =
            nonzero(self.settings.timeout).and_then(|timeout| tokio::time::Instant::now().checked_add(timeout));
        let exchanged = until(deadline, self.exchange(request)).await;
        let fail = |reason: String| self.fail(&call, &reason);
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
