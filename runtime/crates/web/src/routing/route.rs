//! A routed function, as its settings and its type make it.

use http::{HeaderMap, Method, StatusCode};
use mime::Mime;

use super::{Pattern, media};
use crate::answers::Returns;
use crate::binding::Parameters;
use crate::exchange::Target;
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::Bean;
use wasmboot_core::plan::FunctionSettings;
use wasmboot_sandbox::{FunctionId, Shape, Type};

pub(crate) struct Route {
    pub target: Target,
    pub parameters: Parameters,
    pub returns: Returns,
    /// Those that are declared. Otherwise the parameters say what a body may be.
    pub consumes: Vec<Mime>,
    pub produces: Option<Mime>,
    pub settings: FunctionSettings,
}

/// `GET /orders`, `GET,POST /orders` or `/orders`, which is GET. No methods are any: `* /orders`.
pub(crate) fn parse_target(text: &Located<String>) -> Result<(Vec<Method>, String), Problem> {
    let (methods, path) = text.split_at(text.find('/').unwrap_or(text.len()));
    let known = [
        Method::GET,
        Method::HEAD,
        Method::POST,
        Method::PUT,
        Method::PATCH,
        Method::DELETE,
        Method::OPTIONS,
    ];
    let methods = match methods.trim() {
        "" => Ok(vec![Method::GET]),
        "*" => Ok(Vec::new()),
        names => names
            .split([',', '|', ' '])
            .filter(|name| !name.is_empty())
            .map(|name| {
                known
                    .iter()
                    .find(|method| method.as_str().eq_ignore_ascii_case(name))
                    .cloned()
                    .ok_or(name)
            })
            .collect(),
    };
    methods
        .map(|methods| (methods, path.trim_end().to_owned()))
        .map_err(|name| {
            Problem::error(
                "invalid-route",
                format!("`{name}` in `{}` is neither a method nor a path", text.value),
            )
            .at(&text.place)
            .fix(match text.starts_with(name) {
                true => {
                    "write GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS or *, and then a path that starts with a slash"
                        .to_owned()
                }
                false => format!("start the path with a slash: /{name}{path}"),
            })
        })
}

/// No methods are any, and GET includes HEAD.
pub(crate) fn takes_method(methods: &[Method], method: &Method) -> bool {
    methods.is_empty() || methods.contains(method) || (method == Method::HEAD && methods.contains(&Method::GET))
}

pub(crate) fn has_body(methods: &[Method]) -> bool {
    methods.is_empty()
        || methods
            .iter()
            .any(|method| [Method::POST, Method::PUT, Method::PATCH].contains(method))
}

impl Route {
    pub(super) fn new(
        bean: &std::sync::Arc<Bean>,
        function: FunctionId,
        settings: &FunctionSettings,
        methods: &[Method],
        pattern: &Pattern,
        problems: &mut Problems,
    ) -> Result<Self, Problem> {
        let (target, signature) = (Target::new(bean, function), bean.signature(function));
        let subject = target.to_string();
        let route = Self {
            parameters: Parameters::new(&subject, signature, settings, pattern, has_body(methods), problems)?,
            returns: Returns::new(&subject, signature, settings)?,
            consumes: settings.consumes.iter().map(media::parse).collect::<Result<_, _>>()?,
            produces: settings.produces.as_ref().map(media::parse).transpose()?,
            settings: settings.clone(),
            target,
        };
        let is_raw = |shape: &Shape| (shape.ty == Type::String || shape.is_bytes()) && settings.envelope().is_none();
        let unfit = route.produces.as_ref().filter(|media| {
            !media::is_json(media)
                && settings.view.is_none()
                && route.returns.success().is_some_and(|shape| !is_raw(shape))
        });
        if let Some(media) = unfit {
            let problem = Problem::error(
                "invalid-route",
                format!("{subject} produces {media}, and its result can only be written as JSON"),
            );
            return Err(problem
                .at(settings.produces.as_ref().and_then(|text| text.place.as_ref()))
                .fix("return a string or a list<u8>, give it a `view`, or stream the body"));
        }
        Ok(route)
    }

    /// The media type of a success, unless only the function knows.
    pub fn media(&self) -> Option<&str> {
        Some(match (&self.produces, self.returns.success()) {
            (Some(media), _) => media.essence_str(),
            _ if self.settings.view.is_some() => "text/html",
            (_, Some(shape)) if shape.ty == Type::String && self.returns.envelope.is_none() => "text/plain",
            (_, shape) => shape.map(|_| "application/json")?,
        })
    }

    /// Text that is not declared as anything else can also be sent as a JSON string.
    pub fn quality(&self, headers: &HeaderMap) -> (u16, u8) {
        match self.media().map(|own| (own, media::quality(headers, own))) {
            Some(("text/plain", (0, _))) if self.produces.is_none() => {
                (media::quality(headers, "application/json").0.min(1), 0)
            }
            Some((_, quality)) => quality,
            None => (1, 0),
        }
    }

    /// The media types that a body may have. None are any.
    pub fn accepted(&self) -> Vec<Mime> {
        if self.consumes.is_empty() {
            self.parameters.media_types()
        } else {
            self.consumes.clone()
        }
    }

    pub fn takes(&self, headers: &HeaderMap, has_body: bool) -> bool {
        match media::content_type(headers) {
            ref given if has_body && self.parameters.has_uploads && !given.as_ref().is_some_and(media::is_form) => {
                false
            }
            Some(given) if !self.consumes.is_empty() => self.consumes.iter().any(|range| media::covers(range, &given)),
            _ if !has_body => true,
            given => {
                self.consumes.is_empty()
                    && (!self.parameters.parses_body()
                        || given.is_some_and(|given| media::is_json(&given) || media::is_form(&given)))
            }
        }
    }

    pub fn status(&self) -> Option<StatusCode> {
        self.returns.status
    }
}
