//! A routed function: what it accepts and produces, as its settings and its signature decide.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use mime::Mime;

use super::{Pattern, media};
use crate::binding::Parameters;
use crate::exchange::HandlerFunction;
use crate::responses::{Returns, content_type};
use crate::settings::FunctionSettings;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::Bean;
use wasmboot_sandbox::{FunctionId, Shape, Type};

/// The methods that a route can have.
pub const METHODS: [Method; 7] = [
    Method::GET,
    Method::HEAD,
    Method::POST,
    Method::PUT,
    Method::PATCH,
    Method::DELETE,
    Method::OPTIONS,
];

pub(crate) struct Route {
    pub target: HandlerFunction,
    pub parameters: Parameters,
    pub returns: Returns,
    /// The declared media types of the body. If there are none, the parameters decide what a body may be.
    pub consumes: Vec<Mime>,
    pub produces: Option<Mime>,
    /// The header for `produces`.
    pub content_type: Option<HeaderValue>,
    /// The media type of a successful response, if that follows from the view or from the result's type.
    implied_media: Option<&'static str>,
    pub settings: FunctionSettings,
}

/// Splits `GET /orders` or `GET,POST /orders` into its methods and its path. `/orders` alone means GET, and `* /orders`
/// returns no methods, which allows all.
pub fn parse_route(text: &Located<String>) -> Result<(Vec<Method>, String), Problem> {
    let (names, path) = text.split_at(text.find('/').unwrap_or(text.len()));
    let parse_method = |name: &str| {
        let method = METHODS
            .into_iter()
            .find(|method| method.as_str().eq_ignore_ascii_case(name));
        method.ok_or_else(|| unknown_method(text, name, path))
    };
    let methods = match names.trim() {
        "" => vec![Method::GET],
        "*" => Vec::new(),
        names => {
            let names = names.split([',', '|', ' ']).filter(|name| !name.is_empty());
            names.map(parse_method).collect::<Result<_, _>>()?
        }
    };
    Ok((methods, path.trim_end().to_owned()))
}

fn unknown_method(route: &Located<String>, name: &str, path: &str) -> Problem {
    let message = format!("`{name}` in `{}` is neither a method nor a path", route.value);
    let problem = Problem::error("invalid-route", message).at(&route.place);
    if route.starts_with(name) {
        problem.fix("write GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS or *, and then a path that starts with a slash")
    } else {
        problem.fix(format!("start the path with a slash: /{name}{path}"))
    }
}

/// An empty list allows every method, and GET also allows HEAD.
pub fn allows_method(methods: &[Method], method: &Method) -> bool {
    methods.is_empty() || methods.contains(method) || (method == Method::HEAD && methods.contains(&Method::GET))
}

/// Whether a request with one of these methods usually has a body.
pub(crate) fn has_body(methods: &[Method]) -> bool {
    let with_body = [Method::POST, Method::PUT, Method::PATCH];
    with_body.iter().any(|method| allows_method(methods, method))
}

impl Route {
    pub(super) fn new(
        bean: &Arc<Bean>,
        function: FunctionId,
        settings: &FunctionSettings,
        methods: &[Method],
        pattern: &Pattern,
        problems: &mut Problems,
    ) -> Result<Self, Problem> {
        let target = HandlerFunction::new(bean, function);
        let signature = bean.signature(function);
        let subject = target.to_string();
        let mut route = Self {
            parameters: Parameters::new(
                &subject,
                signature,
                settings,
                pattern,
                has_body(methods),
                bean.policy(),
                problems,
            )?,
            returns: Returns::new(&subject, signature, settings)?,
            consumes: settings.consumes.iter().map(media::parse).collect::<Result<_, _>>()?,
            produces: settings.produces.as_ref().map(media::parse).transpose()?,
            content_type: None,
            implied_media: None,
            settings: settings.clone(),
            target,
        };
        route.content_type = route.produces.as_ref().and_then(content_type);
        route.implied_media = route.find_implied_media();
        let is_raw = |shape: &Shape| (shape.ty == Type::String || shape.is_bytes()) && settings.envelope().is_none();
        let writes_json = settings.view.is_none() && route.returns.success().is_some_and(|shape| !is_raw(shape));
        if let Some(media) = &route.produces
            && writes_json
            && !media::is_json(media)
        {
            let message = format!("{subject} produces {media}, and its result can only be written as JSON");
            return Err(Problem::error("invalid-route", message)
                .at(settings.produces.as_ref().and_then(|text| text.place.as_ref()))
                .fix("return a string or a list<u8>, give it a `view`, or stream the body"));
        }
        Ok(route)
    }

    /// Returns the media type of a successful response, or `None` if only the function knows it.
    pub fn media(&self) -> Option<&str> {
        self.produces.as_ref().map(Mime::essence_str).or(self.implied_media)
    }

    fn find_implied_media(&self) -> Option<&'static str> {
        if self.settings.view.is_some() {
            return Some("text/html");
        }
        let is_text = self.returns.success()?.ty == Type::String && self.returns.envelope.is_none();
        Some(if is_text { "text/plain" } else { "application/json" })
    }

    /// Returns how much the client wants its response, as [`media::quality`] does.
    pub fn quality(&self, headers: &HeaderMap) -> (u16, u8) {
        let Some(media) = self.media() else {
            return (1, 0);
        };
        let quality = media::quality(headers, media);
        // Text without a declared type can also be sent as a JSON string, as a last resort.
        if quality.0 == 0 && media == "text/plain" && self.produces.is_none() {
            return (media::quality(headers, "application/json").0.min(1), 0);
        }
        quality
    }

    /// Returns the media types that a body may have. An empty list allows all.
    pub fn accepted_types(&self) -> Vec<Mime> {
        if self.consumes.is_empty() {
            self.parameters.media_types()
        } else {
            self.consumes.clone()
        }
    }

    pub fn accepts_body(&self, headers: &HeaderMap, has_body: bool) -> bool {
        if !has_body && self.consumes.is_empty() {
            return true;
        }
        let content_type = media::content_type(headers);
        let is_form = || content_type.as_ref().is_some_and(media::is_form);
        if has_body && self.parameters.has_uploads && !is_form() {
            return false;
        }
        if !self.consumes.is_empty() {
            return match &content_type {
                Some(given) => self.consumes.iter().any(|range| media::covers(range, given)),
                None => !has_body,
            };
        }
        !has_body || !self.parameters.parses_body() || content_type.as_ref().is_some_and(media::is_json) || is_form()
    }

    pub fn status(&self) -> Option<StatusCode> {
        self.returns.status
    }
}
