//! Where each parameter of a function is in a request.

use mime::Mime;

use super::fields::Fields;
use super::uploads::is_upload;
use super::validation::Rule;
use crate::routing::Pattern;
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_core::plan::FunctionSettings;
use wasmboot_core::plan::web::{Origin, ParameterSettings};
use wasmboot_sandbox::{Builder, Part, Shape, Signature, Trail, Type, camel_case, is_same_name};

pub(crate) struct Parameters {
    /// Of all of them together.
    pub shape: Shape,
    pub each: Vec<Parameter>,
    /// Those that are members of the body, in their order.
    pub(super) members: Vec<Part>,
    pub rules: Vec<Rule>,
    pub has_uploads: bool,
}

pub(crate) struct Parameter {
    /// As WIT has it.
    pub name: String,
    /// As the request has it.
    pub key: String,
    pub origin: Origin,
    /// Its place among the path's variables.
    pub variable: Option<usize>,
    pub shape: Shape,
    pub(super) offset: usize,
    pub default: Option<Located<String>>,
}

impl Parameter {
    /// A whole body of text or bytes is taken as it is.
    pub fn is_raw(&self) -> bool {
        self.origin == Origin::Body && (self.shape.required().ty == Type::String || self.shape.required().is_bytes())
    }

    /// A record in the query has its fields there, without its own name before them.
    pub fn is_spread(&self) -> bool {
        self.origin == Origin::Query && matches!(self.shape.required().ty, Type::Record(_))
    }

    pub fn needs_a_principal(&self) -> bool {
        self.origin == Origin::Principal && !self.shape.is_optional() && self.default.is_none()
    }

    /// The way to it in what the client sent.
    pub(super) fn trail(&self) -> Trail<'_> {
        if self.origin == Origin::Body || self.is_spread() {
            Trail::Root
        } else {
            Trail::Key(&Trail::Root, &self.key)
        }
    }

    pub(super) fn default_fields(&self) -> Option<Fields> {
        Some(Fields::of_text(self.default.as_ref()?, &self.shape))
    }
}

impl Parameters {
    /// `subject` names the function in messages.
    pub fn new(
        subject: &str,
        signature: &Signature,
        settings: &FunctionSettings,
        pattern: &Pattern,
        has_body: bool,
        problems: &mut Problems,
    ) -> Result<Self, Problem> {
        let invalid = |message: String| Problem::error("invalid-route", format!("{subject} {message}"));
        if let Some(ty) = signature
            .types()
            .flat_map(Type::all)
            .find(|ty| matches!(ty, Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_)))
        {
            return Err(invalid(format!("has a {ty}, which HTTP cannot carry"))
                .fix("use plain values; wasmboot:web has uploads and streamed bodies"));
        }
        if let Some((name, own)) = settings
            .params
            .iter()
            .find(|(name, _)| !signature.names.iter().any(|known| is_same_name(known, name)))
        {
            return Err(invalid(format!("has no parameter `{name}`"))
                .at(&own.place)
                .fix(choose_from(name, &signature.names)));
        }
        let shape = Shape::of_all(&signature.params);
        let (mut each, mut undecided) = (Vec::new(), Vec::new());
        for (name, (part, shape)) in signature.names.iter().zip(shape.fields()) {
            let own = settings
                .params
                .iter()
                .filter(|(typed, _)| is_same_name(typed, name))
                .map(|(_, own)| &own.value.0)
                .next_back();
            let ParameterSettings {
                from,
                name: key,
                default,
                ..
            } = own.cloned().unwrap_or_default();
            let variable = pattern
                .variables
                .iter()
                .position(|(variable, _)| is_same_name(variable, key.as_ref().unwrap_or(name)));
            let origin = from.or(variable.map(|_| Origin::Path));
            if origin == Some(Origin::Path) && variable.is_none() {
                return Err(invalid(format!(
                    "takes `{name}` from the path, and {} has no such variable",
                    pattern.text
                ))
                .fix(format!("put {{{name}}} in the path")));
            }
            undecided.extend((origin.is_none() && has_body).then_some(each.len()));
            let key = key.unwrap_or_else(|| {
                if matches!(origin, Some(Origin::Header | Origin::Cookie | Origin::Path)) {
                    name.clone()
                } else {
                    camel_case(name)
                }
            });
            let (origin, shape) = (origin.unwrap_or(Origin::Query), shape.clone());
            each.push(Parameter {
                name: name.clone(),
                key,
                origin,
                variable: variable.filter(|_| origin == Origin::Path),
                shape,
                offset: part.offset,
                default,
            });
        }
        place_in_body(&mut each, &undecided);

        let count = |origin| each.iter().filter(|parameter| parameter.origin == origin).count();
        if count(Origin::Body) > 0 && count(Origin::Body) + count(Origin::Field) > 1 {
            return Err(
                invalid("takes the whole body as one parameter, and more from it beside that".to_owned())
                    .fix("let them all come from a `field`, or the others from the `query`"),
            );
        }
        let whole = each
            .iter_mut()
            .find(|parameter| parameter.origin == Origin::Body && !parameter.is_raw());
        if let Some((whole, envelope)) = whole.zip(settings.envelope()) {
            (whole.origin, whole.key) = (Origin::Field, envelope.clone());
        }
        if let Some(unfit) = each
            .iter()
            .find(|it| it.origin == Origin::Principal && !it.shape.required().is_scalar())
        {
            return Err(invalid(format!(
                "takes the caller's name as `{}`, which is a {}",
                unfit.name, unfit.shape.ty
            ))
            .fix("make it a string or a number, or an option of one"));
        }
        each.iter()
            .try_for_each(|parameter| check_default(subject, parameter))?;
        let place = settings.route.as_ref().and_then(|route| route.place.as_ref());
        problems.extend(pattern.lint(subject).into_iter().map(|problem| problem.at(place)));
        for (at, (variable, _)) in pattern.variables.iter().enumerate() {
            let others = each.iter().filter(|parameter| {
                matches!(parameter.origin, Origin::Query | Origin::Field) && parameter.shape.is_scalar()
            });
            let others: Vec<String> = others.map(|parameter| parameter.name.clone()).collect();
            if !others.is_empty() && !each.iter().any(|parameter| parameter.variable == Some(at)) {
                let problem = Problem::warning(
                    "unused-variable",
                    format!("{subject} has no parameter for {{{variable}}} in its path"),
                );
                problems.push(
                    problem
                        .at(settings.route.as_ref().and_then(|route| route.place.as_ref()))
                        .fix(choose_from(variable, &others)),
                );
            }
        }
        let members = each.iter().filter(|parameter| parameter.origin == Origin::Field);
        let members = members
            .map(|it| Part {
                name: it.name.clone(),
                key: it.key.clone(),
                offset: it.offset,
                shape: Some(it.shape.clone()),
            })
            .collect();
        let rules = settings
            .validate
            .iter()
            .filter_map(|rule| problems.keep(Rule::new(subject, rule, &each)))
            .collect();
        Ok(Self {
            has_uploads: each.iter().any(|parameter| {
                matches!(parameter.origin, Origin::Body | Origin::Field)
                    && parameter.shape.ty.all().into_iter().any(is_upload)
            }),
            shape,
            each,
            members,
            rules,
        })
    }

    pub fn body(&self) -> Option<&Parameter> {
        self.each.iter().find(|parameter| parameter.origin == Origin::Body)
    }

    /// Whether the body is read as JSON or as a form.
    pub fn parses_body(&self) -> bool {
        !self.members.is_empty() || self.body().is_some_and(|body| !body.is_raw())
    }

    /// What a body can be read from. None are any.
    pub fn media_types(&self) -> Vec<Mime> {
        match self.body() {
            _ if !self.parses_body() => Vec::new(),
            _ if self.has_uploads => vec![mime::MULTIPART_FORM_DATA],
            Some(body) if !matches!(body.shape.required().ty, Type::Record(_)) => vec![mime::APPLICATION_JSON],
            _ => vec![
                mime::APPLICATION_JSON,
                mime::APPLICATION_WWW_FORM_URLENCODED,
                mime::MULTIPART_FORM_DATA,
            ],
        }
    }
}

/// One compound parameter is the whole body, and the others are in the query. Otherwise each is a member of the body.
fn place_in_body(each: &mut [Parameter], undecided: &[usize]) {
    let is_file = |shape: &Shape| is_upload(&shape.required().inner().unwrap_or(shape.required()).ty);
    let has = |origin| each.iter().any(|parameter| parameter.origin == origin);
    let compound: Vec<usize> = undecided
        .iter()
        .copied()
        .filter(|&at| !each[at].shape.required().is_scalar())
        .collect();
    match compound[..] {
        _ if has(Origin::Body) => {}
        [only] if !has(Origin::Field) && !is_file(&each[only].shape) && each[only].default.is_none() => {
            each[only].origin = Origin::Body
        }
        _ => undecided.iter().for_each(|&at| each[at].origin = Origin::Field),
    }
}

fn check_default(subject: &str, parameter: &Parameter) -> Result<(), Problem> {
    let mut builder = Builder::new(&parameter.shape, usize::MAX);
    let Some((fields, text)) = parameter.default_fields().zip(parameter.default.as_ref()) else {
        return Ok(());
    };
    _ = fields.put(&mut builder, &parameter.shape, 0, Trail::Root);
    builder.flaws.first().map_or(Ok(()), |flaw| {
        let message = format!(
            "the default of the parameter `{}` of {subject} {}",
            parameter.name, flaw.message
        );
        Err(Problem::error("invalid-value", message)
            .at(&text.place)
            .fix("write it as a query would have it"))
    })
}

pub(crate) fn choose_from(typed: &str, known: &[String]) -> String {
    match nearest(typed, known.iter().map(String::as_str)) {
        Some(near) => format!("did you mean `{near}`?"),
        None if known.is_empty() => "remove it".to_owned(),
        None => format!("use one of {}", quoted_list(known)),
    }
}
