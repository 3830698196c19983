//! Answers the server's questions about what a request's caller may do.

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::{Map, Value};

use super::SiteSecurity;
use super::credentials::wrong_password;
use super::watch::LoginWatch;
use crate::passwords::Requester;
use crate::roles::{RequiredRoles, has_any_role};
use wasmboot_config::diagnostics::Problems;
use wasmboot_core::context::RouteReport;
use wasmboot_web::{
    AccessControl, AccessWatch, Admission, HandlerFunction, HttpError, LoginProof, RequestContext, RequestPath,
    ServedPath, ServedPaths, SessionLogin, media,
};

/// Returns `None` once the application has closed.
fn required_roles(function: &HandlerFunction) -> Option<RequiredRoles> {
    Some(RequiredRoles::of(&function.bean().ok()?, function.function))
}

impl SiteSecurity {
    /// Whether a path is the login form's, or has functions whose own roles guard it.
    fn needs_no_rule(&self, path: &ServedPath<'_>) -> bool {
        let has_roles = |function: &&HandlerFunction| required_roles(function).is_some_and(|roles| !roles.is_empty());
        (!path.functions.is_empty() && path.functions.iter().all(has_roles))
            || self
                .login_form
                .as_ref()
                .is_some_and(|form| form.has_path(&path.pattern.text))
    }

    /// Whether the request is a probe that the rules admit as it is, so that no authenticator need be asked.
    pub(super) fn is_open_probe(&self, request: &RequestContext) -> bool {
        request.is_anonymous_probe()
            && RequestPath::parse(request.head.uri.path()).is_some_and(|path| self.may_request(request, &path))
    }

    /// Checks everything that the path may come to mean, so that no other spelling gets around a rule.
    fn may_request(&self, request: &RequestContext, path: &RequestPath<'_>) -> bool {
        // No rule keeps anyone from the login form.
        if self.path_rules.is_empty() || self.login_form.as_ref().is_some_and(|form| form.serves(&request.head)) {
            return true;
        }
        let has_role = |path: &RequestPath<'_>| {
            has_any_role(
                &request.caller,
                self.path_rules.required_roles(&request.head.method, path),
            )
        };
        // A folder's path also stands for its `index.html`, if there is such a file.
        let is_allowed = |path: &RequestPath<'_>| {
            has_role(path)
                && (path.index_path().is_none_or(|index| has_role(&index)) || !request.is_for_static_resource())
        };
        let other_spellings = [path.normalized(), request.mount_alias(path)];
        is_allowed(path) && other_spellings.iter().flatten().all(is_allowed)
    }
}

impl AccessControl for SiteSecurity {
    fn authenticates(&self) -> bool {
        self.accepts_credentials()
    }

    fn logs_in_with_sessions(&self) -> bool {
        self.login_form.is_some()
    }

    fn check_rules(&self, served: &ServedPaths<'_>, problems: &mut Problems) {
        self.path_rules
            .check_against(served, &|path| self.needs_no_rule(path), problems);
    }

    fn admit(&self, request: &RequestContext, path: &RequestPath<'_>) -> Result<Admission, HttpError> {
        let is_guarded = !self.may_request(request, path);
        let has_wrong_password = self.has_wrong_password(request);
        if !is_guarded && !has_wrong_password {
            return Ok(Admission::Admitted);
        }
        let error = self.denial(request);
        // The filters treat a wrong password and a right one without the role alike, so their refusal reveals neither.
        if has_wrong_password || self.basic_credentials(&request.head.headers).is_some() {
            return Ok(Admission::DeniedAfterFilters { error, is_guarded });
        }
        Err(error)
    }

    fn may_call(&self, request: &RequestContext, function: &HandlerFunction) -> bool {
        required_roles(function).is_some_and(|roles| roles.admit(&request.caller))
    }

    fn denial(&self, request: &RequestContext) -> HttpError {
        if self.has_wrong_password(request) {
            return wrong_password();
        }
        let headers = &request.head.headers;
        if request.caller.principal().is_some() {
            let error = HttpError::new(StatusCode::FORBIDDEN, "You lack the role for this.");
            return self.with_token_error(error, headers, "insufficient_scope");
        }
        if let Some(form) = &self.login_form {
            // The caller may have a login in a session that could not be read.
            if let Err(error) = request.exchange.require_session() {
                return HttpError::overloaded(error);
            }
            if media::prefers_html(headers) {
                return form.redirect_to_form(request);
            }
        }
        HttpError::new(StatusCode::UNAUTHORIZED, "You need to prove who you are for this.")
    }

    /// A caller who may not call a route learns nothing about what is wrong with its input. One whose call was denied further
    /// in gets that denial, in place of whichever error the beans in between made of it.
    fn review_error(
        &self,
        request: &RequestContext,
        function: Option<&HandlerFunction>,
        error: HttpError,
    ) -> HttpError {
        let hides_denial = request.caller.was_denied()
            && error.status == StatusCode::INTERNAL_SERVER_ERROR
            && !["trap", "timeout"].contains(&&*error.code);
        let lacks_role = || {
            function
                .and_then(required_roles)
                .is_some_and(|roles| !roles.admit(&request.caller))
        };
        if hides_denial || (error.status != StatusCode::FORBIDDEN && lacks_role()) {
            tracing::debug!("{}{}", request.log_prefix(), error.reason());
            return self.denial(request);
        }
        error
    }

    fn take_refusal(&self, request: &RequestContext) -> Option<HttpError> {
        if !self.handles_passwords {
            return None;
        }
        Some(request.caller.get::<Requester>()?.take_refusal()?.into())
    }

    fn end_message(&self, request: &RequestContext) {
        if let Some(requester) = request.caller.get::<Requester>() {
            requester.forget_wrong_password();
        }
    }

    fn add_challenge(&self, error: &mut HttpError) {
        self.add_missing_challenges(error);
    }

    fn watch(self: Arc<Self>, request: &RequestContext) -> Option<Arc<dyn AccessWatch>> {
        Some(LoginWatch::new(&self, request)?)
    }

    fn on_session_id_change(&self, login: &SessionLogin, new_id: &str) -> Option<LoginProof> {
        self.restamp(login, new_id).as_ref().map(LoginProof::new)
    }

    fn security_schemes(&self, session_cookie: &str) -> Map<String, Value> {
        self.openapi_schemes(session_cookie)
    }

    fn requires_authentication(
        &self,
        function: &HandlerFunction,
        method: &Method,
        path: Option<&RequestPath<'_>>,
    ) -> bool {
        required_roles(function).is_some_and(|roles| !roles.is_empty())
            || path.is_some_and(|path| !self.path_rules.required_roles(method, path).is_empty())
    }

    fn report(&self) -> Vec<RouteReport> {
        self.path_rules.report()
    }
}
