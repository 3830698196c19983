//! Adds authentication and access control to the server.

use std::sync::Arc;

use async_trait::async_trait;
use http::{Method, Response};
use serde_json::{Map, Value};
use tokio::time::Instant;

use super::{Access, LoginPage, LoginWatch, Proof};
use crate::middleware::{IncomingRequest, Middleware, Next, order};
use crate::security::{PasswordRefusal, Requester, Security, may_call};
use crate::{
    AccessControl, AccessWatch, Admission, Body, HandlerFunction, HttpError, LoginProof, RequestContext,
    RequestHandler, RequestPath, SessionLogin, SiteBuilder, WatchError, WebConfigurer, error_response,
};
use wasmboot_core::context::{CallLocal, RouteReport};
use wasmboot_sandbox::BoxFuture;

/// The login form is asked after the actuator.
const LOGIN_FORM_ORDER: i32 = 200;

impl CallLocal for Requester {
    const IS_REQUEST_WIDE: bool = true;
}

impl WebConfigurer for Security {
    fn configure(&self, site: &mut SiteBuilder<'_>) {
        let access = Arc::new(Access::new(self, site.context, site.problems));
        site.add_middleware(Arc::new(Authentication(access.clone())));
        if access.login.is_some() {
            site.add_handler(access.clone());
        }
        site.set_access_control(access);
    }

    fn uses_sessions(&self) -> bool {
        self.settings.form.as_ref().is_some_and(|form| form.0.enabled)
    }
}

struct Authentication(Arc<Access>);

impl Middleware for Authentication {
    fn order(&self) -> i32 {
        order::AUTHENTICATION
    }

    fn on_request(&self, request: &mut IncomingRequest<'_>) {
        if self.0.handles_passwords {
            let requester = Arc::new(Requester::new(request.exchange.client_address));
            request.caller = request.caller.clone().with(requester.clone());
            // A password that still waits to be hashed is dropped when its client hangs up.
            request.on_disconnect(move || requester.note_gone());
        }
    }

    fn handle<'a>(&'a self, request: &'a RequestContext, body: Body, next: Next<'a>) -> BoxFuture<'a, Response<Body>> {
        if !self.0.knows_anyone() {
            return next.run(request, body);
        }
        Box::pin(async move {
            match self.0.authenticate(request).await {
                Ok(()) => next.run(request, body).await,
                Err(error) => Box::pin(error_response(request, error)).await,
            }
        })
    }

    fn on_response(&self, request: &RequestContext, response: Response<Body>) -> Response<Body> {
        LoginWatch::guard_events(&self.0, request, response)
    }
}

/// Serves the login form. A route at the form's path takes the place of the built-in page.
#[async_trait]
impl RequestHandler for Access {
    fn order(&self) -> i32 {
        LOGIN_FORM_ORDER
    }

    fn matches(&self, request: &RequestContext) -> bool {
        let target = self.login.as_ref().and_then(|login| login.target(&request.head));
        target.is_some_and(|target| target != LoginPage::Page || !request.is_for_routed_page())
    }

    async fn handle(&self, request: &RequestContext, body: Body) -> Result<Response<Body>, HttpError> {
        let login = self.login.as_ref().ok_or_else(HttpError::not_found)?;
        let target = login.target(&request.head).ok_or_else(HttpError::not_found)?;
        login.answer(self, target, request, body).await
    }
}

impl AccessControl for Access {
    fn authenticates(&self) -> bool {
        self.knows_anyone()
    }

    fn logs_in_with_sessions(&self) -> bool {
        self.login.is_some()
    }

    fn admit(&self, request: &RequestContext, path: &RequestPath<'_>) -> Result<Admission, HttpError> {
        Access::admit(self, request, path)
    }

    fn may_call(&self, request: &RequestContext, function: &HandlerFunction) -> bool {
        let bean = function.bean();
        bean.is_ok_and(|bean| may_call(&request.caller, &bean, function.function))
    }

    fn denial(&self, request: &RequestContext) -> HttpError {
        Access::denial(self, request)
    }

    fn review_error(
        &self,
        request: &RequestContext,
        function: Option<&HandlerFunction>,
        error: HttpError,
    ) -> HttpError {
        self.reconsider(request, function, error)
    }

    fn take_refusal(&self, request: &RequestContext) -> Option<HttpError> {
        if !self.handles_passwords {
            return None;
        }
        Some(request.caller.get::<Requester>()?.take_refusal()?.into())
    }

    fn end_message(&self, request: &RequestContext) {
        if let Some(requester) = request.caller.get::<Requester>() {
            requester.begin_anew();
        }
    }

    fn add_challenge(&self, error: &mut HttpError) {
        self.ensure_challenge(error);
    }

    fn watch(self: Arc<Self>, request: &RequestContext) -> Option<Arc<dyn AccessWatch>> {
        Some(LoginWatch::of(&self, request)?)
    }

    fn on_session_id_change(&self, login: &SessionLogin, new_id: &str) -> Option<LoginProof> {
        let mut proof = login.proof.as_ref()?.get::<Proof>()?.clone();
        self.restamp(&mut proof, &login.principal.name, &login.session_id, new_id);
        Some(LoginProof::new(&proof))
    }

    fn security_schemes(&self, session_cookie: &str) -> Map<String, Value> {
        self.schemes(session_cookie)
    }

    fn requires_authentication(
        &self,
        function: &HandlerFunction,
        method: &Method,
        path: Option<&RequestPath<'_>>,
    ) -> bool {
        let has_roles = function.bean().is_ok_and(|bean| {
            let settings = bean.definition.functions.get(&function.function);
            settings.is_some_and(|settings| !settings.required_roles.is_empty())
        });
        has_roles || path.is_some_and(|path| self.guards(method, path))
    }

    fn report(&self) -> Vec<RouteReport> {
        Access::report(self).collect()
    }
}

#[async_trait]
impl AccessWatch for LoginWatch {
    fn next_check(&self) -> Instant {
        LoginWatch::next_check(self)
    }

    async fn check(self: Arc<Self>) -> Result<(), WatchError> {
        LoginWatch::check_recent(&self).await
    }

    async fn check_fully(self: Arc<Self>) -> Result<(), WatchError> {
        self.judge(true).await
    }
}

impl From<PasswordRefusal> for HttpError {
    fn from(refusal: PasswordRefusal) -> Self {
        match refusal {
            PasswordRefusal::TooManyWrong(wait) => {
                let seconds = wait.as_secs() + 1;
                let detail = format!("There have been too many wrong passwords. Try again in {seconds} s.");
                Self::new(http::StatusCode::TOO_MANY_REQUESTS, detail)
                    .with_header(http::header::RETRY_AFTER, &seconds.to_string())
            }
            PasswordRefusal::Overloaded(_) | PasswordRefusal::ClientGone => Self::overloaded(refusal),
        }
    }
}
