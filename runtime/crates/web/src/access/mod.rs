//! Finds out who sent a request, before any filter, and whether they may ask for its path.

mod credentials;
mod login;
mod plug;
mod proof;
mod watch;

use http::header::WWW_AUTHENTICATE;
use http::{HeaderValue, Method, StatusCode};
pub(super) use login::{Login, Target as LoginPage};
pub(super) use proof::Proof;
use serde_json::{Map, Value, json};
pub(super) use watch::{Grounds, LoginWatch};

use super::exchange::{HandlerFunction, RequestContext};
use super::routing::{Pattern, RequestPath, allows_method, media, parse_route};
use crate::security::{Security, has_any, may_call};
use crate::{Admission, HttpError};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_config::environment::Located;
use wasmboot_core::context::Function;
use wasmboot_core::context::{Context, RouteReport};
use wasmboot_core::plan::interfaces::{AUTHENTICATOR, PASSWORDS};

pub(super) struct Access {
    security: Security,
    /// In their order.
    authenticators: Vec<HandlerFunction>,
    takes_basic: bool,
    pub login: Option<Login>,
    /// Whether a request can have a password checked or hashed, by wasmboot or by a bean.
    pub handles_passwords: bool,
    rules: Vec<Rule>,
    realm: String,
}

struct Rule {
    pattern: Pattern,
    /// None are any.
    methods: Vec<Method>,
    roles: Vec<String>,
}

impl Access {
    pub fn new(security: &Security, context: &Context, problems: &mut Problems) -> Self {
        let settings = &security.settings;
        let form = settings.form.as_ref().filter(|form| form.0.enabled);
        let rules = settings.paths.iter().filter_map(|rule| {
            problems.keep(
                Rule::new(&rule.path, &rule.methods, rule.roles.clone()).map_err(|problem| problem.at(&rule.place)),
            )
        });

        let takes_basic = settings.basic.unwrap_or(!settings.users.is_empty() && form.is_none());
        let mut host_imports = context.beans().flat_map(|bean| bean.host_imports());
        let access = Self {
            handles_passwords: takes_basic || form.is_some() || host_imports.any(|import| import == PASSWORDS),
            security: security.clone(),
            authenticators: HandlerFunction::all(context, AUTHENTICATOR, "authenticate"),
            takes_basic,
            rules: rules.collect(),
            login: form.and_then(|form| problems.keep(Login::new(&form.0))),
            realm: context
                .id()
                .chars()
                .filter(|c| c.is_ascii_alphanumeric() || " -_./".contains(*c))
                .collect(),
        };
        for (at, rule) in access
            .rules
            .iter()
            .enumerate()
            .filter(|_| access.rules.len() == settings.paths.len())
        {
            if let Some(earlier) = access.rules[..at].iter().find(|earlier| earlier.hides(rule)) {
                let message = format!(
                    "the rule for `{}` never applies, since that for `{}` comes first",
                    rule.pattern.text, earlier.pattern.text
                );
                problems.push(
                    Problem::error("unreachable-rule", message)
                        .at(&settings.paths[at].path.place)
                        .fix("put the narrower rule first"),
                );
            }
        }
        if (access.takes_basic || form.is_some()) && settings.users.is_empty() && access.authenticators.is_empty() {
            let problem = Problem::warning("no-users", "there is a login by password, and nobody who could use it");
            problems.push(problem.at(form.and_then(|form| form.place.as_ref())).fix(format!(
                "add [app.security.users.NAME], or a bean that exports {AUTHENTICATOR}"
            )));
        }
        let is_guarded =
            |function: &Function<'_>| function.settings.route.is_some() && !function.settings.required_roles.is_empty();
        if !access.knows_anyone()
            && let Some(function) = context.beans().flat_map(Function::all_of).find(is_guarded)
        {
            let problem = Problem::warning(
                "no-users",
                format!("{function} needs a role, and no request can prove one"),
            );
            problems.push(
                problem
                    .at(function.settings.route.as_ref().and_then(|route| route.place.as_ref()))
                    .fix(format!(
                        "add [app.security.users.NAME], `app.security.jwt`, or a bean that exports {AUTHENTICATOR}"
                    )),
            );
        }
        access
    }

    /// Whether anyone who asks for this would need to prove who they are.
    pub fn guards(&self, method: &Method, path: &RequestPath<'_>) -> bool {
        !self.roles(method, path).is_empty()
    }

    fn roles(&self, method: &Method, path: &RequestPath<'_>) -> &[String] {
        self.rules
            .iter()
            .filter(|rule| allows_method(&rule.methods, method))
            .find(|rule| rule.pattern.matches(path))
            .map_or(&[], |rule| &rule.roles)
    }

    pub fn admit(&self, request: &RequestContext, path: &RequestPath<'_>) -> Result<Admission, HttpError> {
        let authorized = self.authorize(request, path);
        let is_guarded = authorized.is_err();
        match (self.check_password_was_right(request), authorized) {
            (Ok(()), Ok(())) => Ok(Admission::Admitted),
            (Ok(()), Err(fault)) if self.basic(&request.head.headers).is_none() => Err(fault),
            (Err(fault), _) | (_, Err(fault)) => Ok(Admission::DeniedAfterFilters {
                error: fault,
                is_guarded,
            }),
        }
    }

    /// For whatever the path may come to mean, so that no other spelling leads around a rule.
    fn authorize(&self, request: &RequestContext, path: &RequestPath<'_>) -> Result<(), HttpError> {
        if self.rules.is_empty()
            || self
                .login
                .as_ref()
                .is_some_and(|login| login.target(&request.head).is_some())
        {
            return Ok(());
        }
        let is_allowed = |path: &RequestPath<'_>| {
            has_any(
                request.caller.principal().map(|principal| &**principal),
                self.roles(&request.head.method, path),
            )
        };
        let is_file = || request.is_for_static_resource();
        let is_open = |path: &RequestPath<'_>| {
            is_allowed(path) && (path.index_path().is_none_or(|index| is_allowed(&index)) || !is_file())
        };
        let others = [path.normalized(), request.mount_alias(path)];
        (is_open(path) && others.iter().flatten().all(is_open))
            .then_some(())
            .ok_or_else(|| self.denial(request))
    }

    /// A caller that may not call a route learns nothing of what is wrong with its input, and one whose call was denied
    /// further in gets that in place of whichever error the beans in between made of it.
    pub fn reconsider(&self, request: &RequestContext, route: Option<&HandlerFunction>, fault: HttpError) -> HttpError {
        let is_barred = |route: &HandlerFunction| {
            route
                .bean()
                .is_ok_and(|bean| !may_call(&request.caller, &bean, route.function))
        };
        let is_denial = request.caller.was_denied()
            && fault.status == StatusCode::INTERNAL_SERVER_ERROR
            && !["trap", "timeout"].contains(&&*fault.code);
        if is_denial || (fault.status != StatusCode::FORBIDDEN && route.is_some_and(is_barred)) {
            tracing::debug!("{}{}", request.log_prefix(), fault.reason());
            return self.denial(request);
        }
        fault
    }

    pub fn denial(&self, request: &RequestContext) -> HttpError {
        if let Err(fault) = self.check_password_was_right(request) {
            return fault;
        }
        match &self.login {
            _ if request.caller.principal().is_some() => {
                let fault = HttpError::new(StatusCode::FORBIDDEN, "You lack the role for this.");
                match self.token(&request.head.headers) {
                    Some(_) => self.refuse_token(fault, "insufficient_scope"),
                    None => fault,
                }
            }
            Some(_) if let Err(reason) = request.exchange.require_session() => HttpError::overloaded(reason),
            Some(login) if media::prefers_html(&request.head.headers) => login.invite(request),
            _ => HttpError::new(StatusCode::UNAUTHORIZED, "You need to prove who you are for this."),
        }
    }

    fn takes_tokens(&self) -> bool {
        self.security.tokens().is_some() || !self.authenticators.is_empty()
    }

    fn token_challenge(&self) -> String {
        format!("{} realm=\"{}\"", self.security.settings.jwt.scheme.value, self.realm)
    }

    /// `error` is one of RFC 6750's codes.
    fn refuse_token(&self, fault: HttpError, error: &str) -> HttpError {
        fault.with_header(
            WWW_AUTHENTICATE,
            &format!("{}, error=\"{error}\"", self.token_challenge()),
        )
    }

    /// A 401 must say how to log in, whoever gave it.
    pub fn ensure_challenge(&self, fault: &mut HttpError) {
        if fault.status != StatusCode::UNAUTHORIZED || fault.headers.contains_key(WWW_AUTHENTICATE) {
            return;
        }
        let basic = self
            .takes_basic
            .then(|| format!("Basic realm=\"{}\", charset=\"UTF-8\"", self.realm));
        // Without any way to log in it is this one, on which a browser asks for no password.
        let token = (self.takes_tokens() || !self.takes_basic).then(|| self.token_challenge());
        for challenge in basic.into_iter().chain(token).flat_map(HeaderValue::try_from) {
            fault.headers.append(WWW_AUTHENTICATE, challenge);
        }
    }

    /// OpenAPI's `securitySchemes`. `cookie` is the name of the session's.
    pub fn schemes(&self, cookie: &str) -> Map<String, Value> {
        let of_http = |name: &str| (name.to_owned(), json!({ "type": "http", "scheme": name }));
        let of_form = || {
            (
                "session".to_owned(),
                json!({ "type": "apiKey", "in": "cookie", "name": cookie }),
            )
        };
        // Tools know only the schemes that are registered.
        let of_token = || match &self.security.settings.jwt.scheme.value {
            scheme if scheme.eq_ignore_ascii_case("bearer") => of_http("bearer"),
            scheme => (
                "token".to_owned(),
                json!({ "type": "apiKey", "in": "header", "name": "Authorization", "description": format!("`{scheme}`, a space and the token.") }),
            ),
        };
        let all = [
            self.takes_basic.then(|| of_http("basic")),
            self.takes_tokens().then(of_token),
            self.login.is_some().then(of_form),
        ];
        all.into_iter().flatten().collect()
    }

    pub fn report(&self) -> impl Iterator<Item = RouteReport> {
        self.rules.iter().map(|rule| {
            let methods: String = rule.methods.iter().map(|method| format!("{method} ")).collect();
            let roles = if rule.roles.is_empty() {
                "anyone".to_owned()
            } else {
                rule.roles.join(" or ")
            };
            RouteReport {
                method: "ROLES".to_owned(),
                path: format!("{methods}{}: {roles}", rule.pattern.text),
                bean: String::new(),
                function: String::new(),
            }
        })
    }
}

impl Rule {
    /// Only where that is plain from their texts.
    fn hides(&self, later: &Self) -> bool {
        let (own, theirs) = (&self.pattern.text, &later.pattern.text);
        let is_below = |folder: &str| {
            theirs
                .strip_prefix(folder)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        (own == theirs || own.strip_suffix("/**").is_some_and(is_below))
            && (self.methods.is_empty()
                || (!later.methods.is_empty() && later.methods.iter().all(|method| self.methods.contains(method))))
    }

    fn new(path: &Located<String>, methods: &[Located<String>], roles: Option<Vec<String>>) -> Result<Self, Problem> {
        let roles = roles.filter(|_| !path.is_empty()).ok_or_else(|| {
            Problem::error(
                "missing-value",
                "a rule in `app.security.paths` needs `path` and `roles`",
            )
            .fix("write { path = \"/admin/**\", roles = [\"admin\"] }; roles = [] lets anyone in")
        })?;
        let named = methods.iter().map(|name| {
            let target = Located {
                value: format!("{} /", name.value),
                place: name.place.clone(),
            };
            parse_route(&target).map(|(methods, _)| methods).map_err(|_| {
                Problem::error("invalid-route", format!("`{}` is no method", name.value))
                    .at(&name.place)
                    .fix("write GET, HEAD, POST, PUT, PATCH, DELETE or OPTIONS")
            })
        });
        Ok(Self {
            pattern: Pattern::from_setting(path)?,
            methods: named.collect::<Result<Vec<_>, Problem>>()?.concat(),
            roles,
        })
    }
}
