//! Security's part of the server.
//!
//! `middleware` authenticates a request from its `credentials` or its session, before any filter runs. `authorization`
//! answers what the server asks later, by the `path_rules` and the functions' roles. `login_form` is a handler, and `watch`
//! ends a long-lived connection with its login.

mod authenticators;
mod authorization;
mod challenges;
mod credentials;
mod login_form;
mod middleware;
mod path_rules;
mod proof;
mod unmatched_rules;
mod watch;

use std::sync::Arc;

use login_form::{LoginForm, LoginHandler};
use middleware::Authentication;
use path_rules::PathRules;

use crate::roles::{FunctionRoles, RequiredRoles};
use crate::{AUTHENTICATOR, PASSWORDS, Security};
use wasmboot_config::diagnostics::{Problem, Problems};
use wasmboot_core::context::{Context, Function, Principal};
use wasmboot_web::{HandlerFunction, HttpError, SiteBuilder, WebConfigurer};

/// It is `Ok(None)` if the credentials are nobody's, and an error if they could not be checked.
type PrincipalResult = Result<Option<Arc<Principal>>, HttpError>;

pub(crate) struct SecurityConfigurer(pub Arc<Security>);

/// The ways to log in to one site, and the rules that guard it.
struct SiteSecurity {
    security: Arc<Security>,
    /// They are in the order in which they are asked.
    authenticators: Vec<HandlerFunction>,
    accepts_basic: bool,
    login_form: Option<LoginForm>,
    /// Whether a request can have a password checked or hashed, by wasmboot or by a bean.
    handles_passwords: bool,
    path_rules: PathRules,
    realm: String,
}

fn has_import(context: &Context, is_wanted: impl Fn(&str) -> bool) -> bool {
    context.beans().flat_map(|bean| bean.host_imports()).any(is_wanted)
}

impl WebConfigurer for SecurityConfigurer {
    fn configure(&self, site: &mut SiteBuilder<'_>) {
        let security = Arc::new(SiteSecurity::new(&self.0, site.context, site.problems));
        // A bean that uses the session may have a login of its own, which its streams of events must end with.
        if security.accepts_credentials()
            || security.handles_passwords
            || has_import(site.context, |import| import.starts_with("wasmboot:web/session@"))
        {
            site.add_middleware(Arc::new(Authentication(security.clone())));
        }
        if let Some(form) = security.login_form.clone() {
            let security = security.clone();
            site.add_handler(Arc::new(LoginHandler { form, security }));
        }
        site.set_access_control(security);
    }

    fn uses_sessions(&self) -> bool {
        self.0.settings.enabled_form().is_some()
    }
}

impl SiteSecurity {
    fn new(security: &Arc<Security>, context: &Context, problems: &mut Problems) -> Self {
        let settings = &security.settings;
        let form = settings.enabled_form();
        let accepts_basic = settings.basic.unwrap_or(!settings.users.is_empty() && form.is_none());
        // The realm goes between quotes in a header.
        let is_safe_in_realm = |c: &char| c.is_ascii_alphanumeric() || " -_./".contains(*c);
        let site = Self {
            security: security.clone(),
            authenticators: HandlerFunction::all(context, AUTHENTICATOR, "authenticate"),
            accepts_basic,
            handles_passwords: accepts_basic || form.is_some() || has_import(context, |import| import == PASSWORDS),
            path_rules: PathRules::new(&settings.paths, problems),
            login_form: form.and_then(|form| problems.capture(LoginForm::new(&form.0))),
            realm: context.id().chars().filter(is_safe_in_realm).collect(),
        };
        if (accepts_basic || form.is_some()) && settings.users.is_empty() && site.authenticators.is_empty() {
            let problem = Problem::warning("no-users", "there is a login by password, and nobody who could use it")
                .at(form.and_then(|form| form.place.as_ref()))
                .fix(format!(
                    "add [app.security.users.NAME], or a bean that exports {AUTHENTICATOR}"
                ));
            problems.push(problem);
        }
        if !site.accepts_credentials() {
            problems.extend(warn_of_guarded_route(context));
        }
        site
    }

    fn accepts_tokens(&self) -> bool {
        self.security.active_tokens().is_some() || !self.authenticators.is_empty()
    }

    fn accepts_credentials(&self) -> bool {
        self.accepts_basic || self.accepts_tokens() || self.login_form.is_some()
    }
}

/// Returns a warning for the first route that needs a role, in an application without any way to log in.
fn warn_of_guarded_route(context: &Context) -> Option<Problem> {
    let mut functions = context.beans().flat_map(Function::<FunctionRoles>::of_bean);
    functions.find_map(|function| {
        let route = function.settings.route.as_ref().filter(|route| !route.is_empty())?;
        if RequiredRoles::of(function.bean, function.id).is_empty() {
            return None;
        }
        let problem = Problem::warning(
            "no-users",
            format!("{function} needs a role, and no request can prove one"),
        );
        Some(problem.at(&route.place).fix(format!(
            "add [app.security.users.NAME], `app.security.jwt`, or a bean that exports {AUTHENTICATOR}"
        )))
    })
}
