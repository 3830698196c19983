//! The login form: its page, the login and the logout.

use http::header::{CACHE_CONTROL, LOCATION};
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use minijinja::HtmlEscape;

use super::Access;
use crate::binding::{Content, Form, collect};
use crate::body::{Body, empty};
use crate::exchange::RequestContext;
use crate::exchange::cookies::{self, Cookie};
use crate::responses::{HttpError, Page, plain_page};
use crate::security::FormSettings;
use crate::{csrf, urls};
use wasmboot_config::diagnostics::Problem;

/// Holds the page that was asked for, so that a visitor gets no session before the login.
const COOKIE: &str = "LOGIN_TARGET";
const LONGEST_TARGET: usize = 1000;

pub(crate) struct Login(FormSettings);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    Page,
    LogIn,
    LogOut,
}

impl Login {
    pub(super) fn new(settings: &FormSettings) -> Result<Self, Problem> {
        for path in [&settings.login_path, &settings.logout_path, &settings.success_path] {
            if !urls::is_plain_path(path) {
                let problem = Problem::error(
                    "invalid-value",
                    format!("`{}` cannot be a path of the login form", path.value),
                );
                return Err(problem
                    .at(&path.place)
                    .fix("write a path such as /login, without a pattern or a query"));
            }
        }
        Ok(Self(settings.clone()))
    }

    /// What the request is, if it is for the form. No rule keeps anyone from those.
    pub fn target(&self, head: &Parts) -> Option<Target> {
        match (&head.method, head.uri.path()) {
            (&Method::GET | &Method::HEAD, path) if path == *self.0.login_path => Some(Target::Page),
            (&Method::POST, path) if path == *self.0.login_path => Some(Target::LogIn),
            (&Method::POST, path) if path == *self.0.logout_path => Some(Target::LogOut),
            _ => None,
        }
    }

    /// Sends a browser to the form.
    pub(super) fn invite(&self, request: &RequestContext) -> HttpError {
        let wanted = request
            .head
            .uri
            .path_and_query()
            .filter(|target| request.head.method == Method::GET && target.as_str().len() <= LONGEST_TARGET);
        if let Some(target) = wanted {
            _ = request.exchange.set_cookie(&Cookie {
                max_age: Some(900),
                ..Cookie::new(COOKIE, target.as_str())
            });
        }
        HttpError::new(StatusCode::SEE_OTHER, "Log in first.").with_header(
            LOCATION,
            &urls::location(&request.exchange.base_path, &self.0.login_path),
        )
    }

    pub async fn answer(
        &self,
        access: &Access,
        target: Target,
        request: &RequestContext,
        body: Body,
    ) -> Result<Response<Body>, HttpError> {
        if target == Target::Page {
            return self.page(request);
        }
        let (exchange, login) = (&request.exchange, &*self.0.login_path);
        let form = read_form(request, body).await?;
        if target == Target::LogOut {
            exchange.end_session();
            return Ok(redirect(request, &format!("{login}?logout")));
        }
        let field = |name: &str| {
            form.iter()
                .find(|(known, _)| known == name)
                .map_or("", |(_, text)| text)
        };
        let Some((principal, proof)) = access
            .of_password(request, field("username"), field("password"))
            .await?
        else {
            return Ok(redirect(request, &format!("{login}?error")));
        };
        exchange
            .log_in(principal.clone(), |session_id| {
                let proof = proof.or_else(|| access.proof_of_user(&principal.name, session_id))?;
                Some(crate::LoginProof::new(&proof))
            })
            .and_then(|()| csrf::renew(exchange))
            .map_err(HttpError::internal)?;
        let wanted = cookies::get(&request.head.headers, COOKIE).filter(|target| target.starts_with('/'));
        if wanted.is_some() {
            _ = exchange.set_cookie(&Cookie {
                max_age: Some(0),
                ..Cookie::new(COOKIE, "")
            });
        }
        Ok(redirect(request, wanted.as_ref().unwrap_or(&self.0.success_path)))
    }

    /// The application's view `login`, or else a plain one.
    fn page(&self, request: &RequestContext) -> Result<Response<Body>, HttpError> {
        if let Some(own) = Page::new(request, None).try_render("login", StatusCode::OK)? {
            return Ok(own);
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
            HtmlEscape(&urls::location(&request.exchange.base_path, &self.0.login_path)),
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

async fn read_form(request: &RequestContext, body: Body) -> Result<Vec<(String, String)>, HttpError> {
    let (headers, is_guarded) = (&request.head.headers, request.exchange.settings().csrf);
    if is_guarded {
        csrf::check_origin(request)?;
    }
    let content = Content::Form(Form::from_body(&collect(body, &request.exchange).await?, request)?);
    if is_guarded && csrf::needs_form_token(headers) {
        csrf::check_form_token(headers, &content)?;
    }
    Ok(if let Content::Form(form) = content {
        form.texts
    } else {
        Vec::new()
    })
}

fn redirect(request: &RequestContext, target: &str) -> Response<Body> {
    let mut response = empty(StatusCode::SEE_OTHER);
    response.headers_mut().extend(
        HeaderValue::try_from(urls::location(&request.exchange.base_path, target))
            .ok()
            .map(|target| (LOCATION, target)),
    );
    response
}
