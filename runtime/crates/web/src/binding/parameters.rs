//! Plans where in a request each parameter of a function comes from.

use mime::Mime;

use super::Rule;
use super::fields::Fields;
use super::uploads::is_upload;
use crate::routing::Pattern;
use crate::settings::{FunctionSettings, Origin};
use wasmboot_config::diagnostics::{Problem, Problems, nearest, quoted_list};
use wasmboot_config::environment::Located;
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{FieldPath, Part, Shape, Signature, Type, ValuesBuilder, camel_case, is_same_name};

pub(crate) struct Parameters {
    /// The shape of all the parameters together.
    pub shape: Shape,
    pub all: Vec<Parameter>,
    /// The parameters that are members of the body, in their order.
    pub(super) members: Vec<Part>,
    pub rules: Vec<Rule>,
    pub has_uploads: bool,
}

pub(crate) struct Parameter {
    /// Its name in WIT.
    pub name: String,
    /// Its name in the request.
    pub key: String,
    pub origin: Origin,
    /// Its index among the path's variables.
    pub variable: Option<usize>,
    pub shape: Shape,
    pub(super) offset: usize,
    pub default: Option<Located<String>>,
}

impl Parameter {
    /// Whether it is the whole body, or one member of that.
    pub fn is_in_body(&self) -> bool {
        matches!(self.origin, Origin::Body | Origin::Field)
    }

    /// Whether it is a whole body of text or bytes, which is taken without parsing.
    pub fn is_raw(&self) -> bool {
        self.origin == Origin::Body && (self.shape.required().ty == Type::String || self.shape.required().is_bytes())
    }

    /// Whether it is a record in the query. Its fields are there without the parameter's name before them.
    pub fn is_spread(&self) -> bool {
        self.origin == Origin::Query && matches!(self.shape.required().ty, Type::Record(_))
    }

    pub fn is_required(&self) -> bool {
        !self.shape.is_optional() && self.default.is_none()
    }

    pub fn needs_a_principal(&self) -> bool {
        self.origin == Origin::Principal && self.is_required()
    }

    /// Returns the path to it in what the client has sent, for the names of invalid fields.
    pub(super) fn field_path(&self) -> FieldPath<'_> {
        if self.origin == Origin::Body || self.is_spread() {
            FieldPath::Root
        } else {
            FieldPath::Key(&FieldPath::Root, &self.key)
        }
    }

    pub(super) fn default_fields(&self) -> Option<Fields> {
        Some(Fields::from_text(self.default.as_ref()?, &self.shape))
    }

    fn to_member(&self) -> Part {
        Part {
            name: self.name.clone(),
            key: self.key.clone(),
            offset: self.offset,
            shape: Some(self.shape.clone()),
        }
    }
}

impl Parameters {
    /// `subject` names the function in messages. `has_body` says whether the route's methods have a body.
    pub fn new(
        subject: &str,
        signature: &Signature,
        settings: &FunctionSettings,
        pattern: &Pattern,
        has_body: bool,
        policy: &Policy,
        problems: &mut Problems,
    ) -> Result<Self, Problem> {
        check_signature(subject, signature, settings)?;
        let shape = Shape::of_all(&signature.params);
        let mut all = Vec::new();
        let mut undecided = Vec::new();
        for (name, (part, shape)) in signature.names.iter().zip(shape.fields()) {
            let configured = settings.params.iter().rfind(|(key, _)| is_same_name(key, name));
            let configured = configured.map(|(_, entry)| entry.value.0.clone()).unwrap_or_default();
            let variable_name = configured.name.as_ref().unwrap_or(name);
            let variable = pattern
                .variables
                .iter()
                .position(|(variable, _)| is_same_name(variable, variable_name));
            let origin = configured.from.or(variable.map(|_| Origin::Path));
            if origin == Some(Origin::Path) && variable.is_none() {
                let what = format!(
                    "takes `{name}` from the path, and {} has no such variable",
                    pattern.text
                );
                return Err(invalid_route(subject, what).fix(format!("put {{{name}}} in the path")));
            }
            if origin.is_none() && has_body {
                undecided.push(all.len());
            }
            let origin = origin.unwrap_or(Origin::Query);
            let key = configured.name.unwrap_or_else(|| match origin {
                Origin::Header | Origin::Cookie | Origin::Path => name.clone(),
                _ => camel_case(name),
            });
            all.push(Parameter {
                name: name.clone(),
                key,
                origin,
                variable: variable.filter(|_| origin == Origin::Path),
                shape: shape.clone(),
                offset: part.offset,
                default: configured.default,
            });
        }
        place_in_body(&mut all, &undecided);
        check_body(subject, &all)?;
        if let Some(envelope) = settings.envelope()
            && let Some(body) = all
                .iter_mut()
                .find(|parameter| parameter.origin == Origin::Body && !parameter.is_raw())
        {
            body.origin = Origin::Field;
            body.key = envelope.clone();
        }
        for parameter in &all {
            check_principal(subject, parameter)?;
        }
        for parameter in &all {
            check_default(subject, parameter)?;
        }

        let place = settings.route.as_ref().and_then(|route| route.place.as_ref());
        let warnings = pattern
            .lint(subject)
            .into_iter()
            .chain(unused_variables(subject, pattern, &all));
        problems.extend(warnings.map(|warning| warning.at(place)));
        let rules = settings.validate.iter();
        let rules = rules.filter_map(|rule| problems.capture(Rule::new(subject, rule, &all, policy)));
        let members = all.iter().filter(|parameter| parameter.origin == Origin::Field);
        let takes_uploads =
            |parameter: &Parameter| parameter.is_in_body() && parameter.shape.ty.all().into_iter().any(is_upload);
        Ok(Self {
            rules: rules.collect(),
            members: members.map(Parameter::to_member).collect(),
            has_uploads: all.iter().any(takes_uploads),
            shape,
            all,
        })
    }

    /// Returns the parameter that is the whole body.
    pub fn body(&self) -> Option<&Parameter> {
        self.all.iter().find(|parameter| parameter.origin == Origin::Body)
    }

    /// Whether the body is read as JSON or as a form.
    pub fn parses_body(&self) -> bool {
        !self.members.is_empty() || self.body().is_some_and(|body| !body.is_raw())
    }

    /// Returns the media types that the body can be read from. An empty list allows all.
    pub fn media_types(&self) -> Vec<Mime> {
        if !self.parses_body() {
            return Vec::new();
        }
        if self.has_uploads {
            return vec![mime::MULTIPART_FORM_DATA];
        }
        if self
            .body()
            .is_some_and(|body| !matches!(body.shape.required().ty, Type::Record(_)))
        {
            return vec![mime::APPLICATION_JSON];
        }
        vec![
            mime::APPLICATION_JSON,
            mime::APPLICATION_WWW_FORM_URLENCODED,
            mime::MULTIPART_FORM_DATA,
        ]
    }
}

fn invalid_route(subject: &str, what: impl std::fmt::Display) -> Problem {
    Problem::error("invalid-route", format!("{subject} {what}"))
}

fn check_signature(subject: &str, signature: &Signature, settings: &FunctionSettings) -> Result<(), Problem> {
    let mut types = signature.types().flat_map(Type::all);
    if let Some(ty) = types.find(|ty| matches!(ty, Type::Own(_) | Type::Borrow(_) | Type::Concurrent(_))) {
        let problem = invalid_route(subject, format!("has a {ty}, which HTTP cannot carry"));
        return Err(problem.fix("use plain values; wasmboot:web has uploads and streamed bodies"));
    }
    for (key, entry) in &settings.params {
        if !signature.names.iter().any(|name| is_same_name(name, key)) {
            let problem = invalid_route(subject, format!("has no parameter `{key}`"));
            return Err(problem.at(&entry.place).fix(suggest_name(key, &signature.names)));
        }
    }
    Ok(())
}

/// Decides on the parameters at the indices `undecided`. If exactly one of them is compound, that is the whole body, and
/// the others stay in the query. Otherwise each is a member of the body.
fn place_in_body(all: &mut [Parameter], undecided: &[usize]) {
    let has = |origin| all.iter().any(|parameter| parameter.origin == origin);
    if has(Origin::Body) {
        return;
    }
    let is_file = |shape: &Shape| is_upload(&shape.required().inner().unwrap_or(shape.required()).ty);
    let compound: Vec<usize> = undecided
        .iter()
        .copied()
        .filter(|&index| !all[index].shape.required().is_scalar())
        .collect();
    if let [only] = compound[..]
        && !has(Origin::Field)
        && !is_file(&all[only].shape)
        && all[only].default.is_none()
    {
        all[only].origin = Origin::Body;
        return;
    }
    for &index in undecided {
        all[index].origin = Origin::Field;
    }
}

fn check_body(subject: &str, all: &[Parameter]) -> Result<(), Problem> {
    let takes_whole_body = all.iter().any(|parameter| parameter.origin == Origin::Body);
    if takes_whole_body && all.iter().filter(|parameter| parameter.is_in_body()).count() > 1 {
        let problem = invalid_route(
            subject,
            "takes the whole body as one parameter, and more from it beside that",
        );
        return Err(problem.fix("let them all come from a `field`, or the others from the `query`"));
    }
    Ok(())
}

fn check_principal(subject: &str, parameter: &Parameter) -> Result<(), Problem> {
    if parameter.origin == Origin::Principal && !parameter.shape.required().is_scalar() {
        let what = format!(
            "takes the caller's name as `{}`, which is a {}",
            parameter.name, parameter.shape.ty
        );
        return Err(invalid_route(subject, what).fix("make it a string or a number, or an option of one"));
    }
    Ok(())
}

fn check_default(subject: &str, parameter: &Parameter) -> Result<(), Problem> {
    let Some(default) = &parameter.default else {
        return Ok(());
    };
    let mut builder = ValuesBuilder::new(&parameter.shape, usize::MAX);
    _ = Fields::from_text(default, &parameter.shape).put(&mut builder, &parameter.shape, 0, FieldPath::Root);
    let Some(field_error) = builder.errors.first() else {
        return Ok(());
    };
    let message = format!(
        "the default of the parameter `{}` of {subject} {}",
        parameter.name, field_error.message
    );
    let problem = Problem::error("invalid-value", message).at(&default.place);
    Err(problem.fix("write it as a query would have it"))
}

/// Warns of each path variable that no parameter takes, if there is a parameter that may have been meant for it.
fn unused_variables(subject: &str, pattern: &Pattern, all: &[Parameter]) -> Vec<Problem> {
    let candidates: Vec<String> = all
        .iter()
        .filter(|parameter| matches!(parameter.origin, Origin::Query | Origin::Field) && parameter.shape.is_scalar())
        .map(|parameter| parameter.name.clone())
        .collect();
    let mut warnings = Vec::new();
    for (index, (variable, _)) in pattern.variables.iter().enumerate() {
        if !candidates.is_empty() && !all.iter().any(|parameter| parameter.variable == Some(index)) {
            let message = format!("{subject} has no parameter for {{{variable}}} in its path");
            warnings.push(Problem::warning("unused-variable", message).fix(suggest_name(variable, &candidates)));
        }
    }
    warnings
}

/// Returns the fix for a name that is not among the valid ones.
pub(crate) fn suggest_name(written: &str, valid: &[String]) -> String {
    match nearest(written, valid.iter().map(String::as_str)) {
        Some(near) => format!("did you mean `{near}`?"),
        None if valid.is_empty() => "remove it".to_owned(),
        None => format!("use one of {}", quoted_list(valid)),
    }
}
