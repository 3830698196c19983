//! The login form: its page, the login and the logout.

use std::sync::Arc;

use async_trait::async_trait;
use http::header::{CACHE_CONTROL, LOCATION};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use minijinja::HtmlEscape;

use super::SiteSecurity;
use crate::settings::FormSettings;
use wasmboot_config::diagnostics::Problem;
use wasmboot_web::body::empty;
use wasmboot_web::cookies::{self, Cookie};
use wasmboot_web::{
    Body, Content, Form, HttpError, LoginProof, Page, Pattern, RequestContext, RequestHandler, collect, csrf,
    plain_page, urls,
};

/// It is asked after the actuator.
const HANDLER_ORDER: i32 = 200;

/// It holds the page that was asked for, so that a visitor needs no session before the login.
const TARGET_COOKIE: &str = "LOGIN_TARGET";
const TARGET_COOKIE_SECONDS: u32 = 900;
const MAX_TARGET_LENGTH: usize = 1000;

/// The form's settings, whose paths have been checked.
#[derive(Clone)]
pub(super) struct LoginForm(FormSettings);

pub(super) struct LoginHandler {
    pub form: LoginForm,
    pub security: Arc<SiteSecurity>,
}

enum Action {
    ShowPage,
    LogIn,
    LogOut,
}

impl LoginForm {
    pub fn new(settings: &FormSettings) -> Result<Self, Problem> {
        for path in [&settings.login_path, &settings.logout_path, &settings.success_path] {
            if !urls::is_plain_path(path) {
                let message = format!("`{}` cannot be a path of the login form", path.value);
                return Err(Problem::error("invalid-value", message)
                    .at(&path.place)
                    .fix("write a path such as /login, without a pattern or a query"));
            }
        }
        Ok(Self(settings.clone()))
    }

    fn action(&self, head: &Parts) -> Option<Action> {
        let path = head.uri.path();
        match head.method {
            Method::GET | Method::HEAD if path == *self.0.login_path => Some(Action::ShowPage),
            Method::POST if path == *self.0.login_path => Some(Action::LogIn),
            Method::POST if path == *self.0.logout_path => Some(Action::LogOut),
            _ => None,
        }
    }

    pub fn serves(&self, head: &Parts) -> bool {
        self.action(head).is_some()
    }

    pub fn has_path(&self, path: &str) -> bool {
        path == *self.0.login_path || path == *self.0.logout_path
    }

    fn url(&self, request: &RequestContext) -> String {
        urls::location(&request.exchange.base_path, &self.0.login_path)
    }

    /// Sends a browser to the form, and remembers the page that it asked for.
    pub fn redirect_to_form(&self, request: &RequestContext) -> HttpError {
        if request.head.method == Method::GET
            && let Some(target) = request.head.uri.path_and_query()
            && target.as_str().len() <= MAX_TARGET_LENGTH
        {
            let cookie = Cookie::new(TARGET_COOKIE, target.as_str()).with_max_age(TARGET_COOKIE_SECONDS);
            _ = request.exchange.set_cookie(&cookie);
        }
        HttpError::new(StatusCode::SEE_OTHER, "Log in first.").with_header(LOCATION, &self.url(request))
    }

    /// Renders the application's view `login`, or else a plain page.
    fn page(&self, request: &RequestContext) -> Result<Response<Body>, HttpError> {
        if let Some(view) = Page::new(request, None).try_render("login", StatusCode::OK)? {
            return Ok(view);
        }
        let notice = match request.head.uri.query() {
            Some("error") => "<p role=\"alert\">The name or the password is wrong.</p>\n",
            Some("logout") => "<p role=\"status\">You have logged out.</p>\n",
            _ => "",
        };
        let form = format!(
            "{notice}<form method=\"post\" action=\"{}\">\n<input type=\"hidden\" name=\"{}\" value=\"{}\">\n\
             <p><label>Name<br><input name=\"username\" autocomplete=\"username\" required autofocus></label></p>\n\
             <p><label>Password<br><input name=\"password\" type=\"password\" autocomplete=\"current-password\" required></label></p>\n\
             <p><button>Log in</button></p>\n</form>\n",
            HtmlEscape(&self.url(request)),
            csrf::FIELD,
            csrf::token(&request.exchange).map_err(HttpError::internal)?,
        );
        let mut response = plain_page(StatusCode::OK, "Log in", &form);
        response
            .headers_mut()
            .insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Ok(response)
    }
}

#[async_trait]
impl RequestHandler for LoginHandler {
    fn order(&self) -> i32 {
        HANDLER_ORDER
    }

    fn matches(&self, request: &RequestContext) -> bool {
        match self.form.action(&request.head) {
            // The application's own route takes the place of the built-in page.
            Some(Action::ShowPage) => !request.is_for_routed_page(),
            Some(Action::LogIn | Action::LogOut) => true,
            None => false,
        }
    }

    fn paths(&self) -> Vec<Pattern> {
        let settings = &self.form.0;
        vec![
            Pattern::literal(&settings.login_path),
            Pattern::literal(&settings.logout_path),
        ]
    }

    async fn handle(&self, request: &RequestContext, body: Body) -> Result<Response<Body>, HttpError> {
        match self.form.action(&request.head).ok_or_else(HttpError::not_found)? {
            Action::ShowPage => self.form.page(request),
            Action::LogIn => {
                let fields = read_checked_form(request, body).await?;
                self.log_in(request, &fields).await
            }
            Action::LogOut => {
                read_checked_form(request, body).await?;
                request.exchange.end_session();
                Ok(redirect(request, &format!("{}?logout", self.form.0.login_path.value)))
            }
        }
    }
}

impl LoginHandler {
    async fn log_in(&self, request: &RequestContext, fields: &[(String, String)]) -> Result<Response<Body>, HttpError> {
        let settings = &self.form.0;
        let field = |wanted: &str| {
            fields
                .iter()
                .find(|(name, _)| name == wanted)
                .map_or("", |(_, value)| value)
        };
        let login = self
            .security
            .authenticate_password(request, field("username"), field("password"));
        let Some(login) = login.await? else {
            return Ok(redirect(request, &format!("{}?error", settings.login_path.value)));
        };

        let exchange = &request.exchange;
        let make_proof = |session_id: &str| {
            let proof = login
                .proof
                .or_else(|| self.security.user_proof(&login.principal.name, session_id));
            proof.as_ref().map(LoginProof::new)
        };
        exchange
            .log_in(login.principal.clone(), make_proof)
            .map_err(HttpError::internal)?;
        csrf::renew(exchange).map_err(HttpError::internal)?;

        let Some(target) = cookies::get(&request.head.headers, TARGET_COOKIE).filter(|target| target.starts_with('/'))
        else {
            return Ok(redirect(request, &settings.success_path));
        };
        _ = exchange.set_cookie(&Cookie::new(TARGET_COOKIE, "").with_max_age(0));
        Ok(redirect(request, &target))
    }
}

/// Returns the form's fields, once the request has passed the checks against CSRF.
async fn read_checked_form(request: &RequestContext, body: Body) -> Result<Vec<(String, String)>, HttpError> {
    let headers = &request.head.headers;
    let checks_csrf = request.exchange.settings().csrf;
    if checks_csrf {
        csrf::check_origin(request)?;
    }
    let bytes = collect(body, &request.exchange).await?;
    let content = Content::Form(Form::from_body(&bytes, request)?);
    if checks_csrf && csrf::needs_form_token(headers) {
        csrf::check_form_token(headers, &content)?;
    }
    match content {
        Content::Form(form) => Ok(form.texts),
        _ => Ok(Vec::new()),
    }
}

fn redirect(request: &RequestContext, target: &str) -> Response<Body> {
    let mut response = empty(StatusCode::SEE_OTHER);
    if let Ok(location) = HeaderValue::try_from(urls::location(&request.exchange.base_path, target)) {
        response.headers_mut().insert(LOCATION, location);
    }
    response
}
