//! From a fault to a response: through the error-handler beans, or as RFC 9457 has it, or as a page.

use http::header::{SET_COOKIE, VARY};
use http::{HeaderValue, Response, StatusCode};
use minijinja::HtmlEscape;
use serde_json::{Value, json};

use super::fault::Cause;
use super::{Fault, Page};
use crate::body::{Body, respond};
use crate::exchange::{Ending, Exchange, Role, Target, Turn, Visit};
use crate::routing::media;
use crate::urls;
use wasmboot_config::tenancy;
use wasmboot_sandbox::{Flaw, Values};

/// A flaw's message in the request's locale: the bundles may have `validation.CODE`, or the rule's own message as a key.
pub(super) fn message(exchange: &Exchange, flaw: &Flaw) -> String {
    let key = if flaw.code == "own" {
        flaw.message.clone()
    } else {
        format!("validation.{}", flaw.code)
    };
    let arguments = if flaw.argument.is_empty() {
        &[][..]
    } else {
        std::slice::from_ref(&flaw.argument)
    };
    translate(exchange, &key, arguments)
        .ok()
        .flatten()
        .unwrap_or_else(|| flaw.message.clone())
}

/// A message in the request's locale, if a bundle has it.
pub(super) fn translate(exchange: &Exchange, key: &str, arguments: &[String]) -> Result<Option<String>, String> {
    /// Of a tenant's, which could repeat a long argument a million times.
    const LONGEST: usize = 64 << 10;
    let get = |arguments: &[String]| exchange.site.messages.get(key, arguments, Some(&exchange.locale));
    if let Some(pattern) = tenancy::current().and_then(|_| get(&[])) {
        let longest = arguments.iter().map(String::len).max().unwrap_or_default();
        if longest
            .saturating_mul(pattern.matches('{').count())
            .saturating_add(pattern.len())
            > LONGEST
        {
            return Err(format!(
                "the message `{key}` could be longer than the {LONGEST} bytes that a tenant's may have"
            ));
        }
    }
    Ok(get(arguments))
}

pub(crate) async fn explain(visit: &Visit, mut fault: Fault) -> Response<Body> {
    let site = &visit.exchange.site;
    site.access.ensure_challenge(&mut fault);
    fault.withhold_database_messages(visit);
    log(visit, &fault);
    // The way to the login form is no failure to handle.
    for handler in site.error_handlers.iter().filter(|_| !fault.0.status.is_redirection()) {
        match ask(visit, handler, &fault).await {
            Ok(Some(mut response)) => {
                let headers = response.headers_mut();
                let lacking = fault
                    .0
                    .headers
                    .iter()
                    .filter(|(name, _)| *name == SET_COOKIE || !headers.contains_key(*name));
                for (name, value) in Vec::from_iter(lacking) {
                    headers.append(name, value.clone());
                }
                return response;
            }
            Ok(None) => {}
            Err(own) => log(visit, &own),
        }
    }
    fault.into_response(visit)
}

pub(crate) fn log(visit: &Visit, fault: &Fault) {
    match &fault.0.cause {
        Some(_) if fault.0.status == StatusCode::SERVICE_UNAVAILABLE => {
            visit.exchange.site.note_overload(&fault.reason())
        }
        Some(Cause::Failure(failure)) => failure.log_after(&visit.lead()),
        Some(Cause::Text(text)) => tracing::error!("{}{text}", visit.lead()),
        None => tracing::debug!("{}{} {}", visit.lead(), fault.0.status.as_u16(), fault.0.detail),
    }
}

async fn ask(visit: &Visit, handler: &Target, fault: &Fault) -> Result<Option<Response<Body>>, Fault> {
    let (bean, details) = (handler.bean()?, &fault.0);
    let fields: Vec<_> = details
        .flaws
        .iter()
        .map(|flaw| (&flaw.field, message(&visit.exchange, flaw)))
        .collect();
    let problem = json!({
        "status": details.status.as_u16(), "code": fault.code(), "detail": details.detail, "cause": fault.cause(),
        "error": details.error.as_ref().map(Value::to_string), "fields": fields,
    });
    let signature = bean.signature(handler.function);
    let arguments = Values::from_json(&signature.params, std::slice::from_ref(&problem)).map_err(Fault::internal)?;
    let (results, draft) = match Turn::run(
        visit,
        handler,
        Role::Handler(Some(details.status), None),
        arguments,
        Body::default(),
    )
    .await?
    {
        Ending::Streaming(response) => return Ok(Some(response)),
        Ending::Returned(results, draft) => (
            results.to_json(signature.results()).map_err(Fault::internal)?.remove(0),
            draft,
        ),
    };
    let response = match (results["ok"].as_bool(), &draft.view) {
        (None, _) => {
            return Err(Fault::internal(format!(
                "{handler} failed: {}",
                results["err"].as_str().unwrap_or_default()
            )));
        }
        (Some(false), _) => return Ok(None),
        (_, Some(view)) if !draft.is_answer() => {
            Page::of_problem(visit, &fault.to_json(visit)).respond(view, details.status)?
        }
        _ => return Ok(Some(draft.into_response(details.status, None))),
    };
    Ok(Some(draft.apply_to(response)))
}

impl Fault {
    fn to_json(&self, visit: &Visit) -> Value {
        let (details, exchange) = (&self.0, &visit.exchange);
        let mut problem = self.problem();
        problem["instance"] = urls::location(&exchange.base, visit.head.uri.path()).into();
        problem["requestId"] = exchange.id.as_str().into();
        if !details.flaws.is_empty() {
            problem["errors"] = details
                .flaws
                .iter()
                .map(|flaw| json!({ "field": flaw.field, "message": message(exchange, flaw) }))
                .collect();
        }
        if let Some(error) = details.error.as_ref().filter(|_| details.cause.is_none()) {
            problem["error"] = error.clone();
        }
        problem
    }

    /// The response without any bean's help.
    pub fn into_response(self, visit: &Visit) -> Response<Body> {
        let (problem, status) = (self.to_json(visit), self.0.status);
        let mut response = match media::wants_page(&visit.head.headers) {
            true => own_page(visit, &problem, status).unwrap_or_else(|| problem_page(status, &problem)),
            false => respond(
                status,
                HeaderValue::from_static("application/problem+json"),
                problem.to_string(),
            ),
        };
        response.headers_mut().extend(self.0.headers);
        response.headers_mut().append(VARY, HeaderValue::from_static("accept"));
        response
    }
}

/// The application's view `error/404`, `error/4xx` or `error`.
fn own_page(visit: &Visit, problem: &Value, status: StatusCode) -> Option<Response<Body>> {
    let (page, number) = (Page::of_problem(visit, problem), status.as_u16());
    let views = [
        format!("error/{number}"),
        format!("error/{}xx", number / 100),
        "error".to_owned(),
    ];
    let rendered = views
        .iter()
        .find_map(|view| page.try_respond(view, status).transpose())?;
    rendered.inspect_err(|fault| log(visit, fault)).ok()
}

fn problem_page(status: StatusCode, problem: &Value) -> Response<Body> {
    let text = |value: &Value| HtmlEscape(value.as_str().unwrap_or_default()).to_string();
    let errors = problem["errors"].as_array().into_iter().flatten();
    let errors: String = errors
        .map(|error| {
            format!(
                "<li><code>{}</code> {}</li>",
                text(&error["field"]),
                text(&error["message"])
            )
        })
        .collect();
    let (title, detail, id) = (
        format!("{} {}", problem["status"], text(&problem["title"])),
        text(&problem["detail"]),
        text(&problem["requestId"]),
    );
    plain_page(
        status,
        &title,
        &format!("<p>{detail}</p>\n<ul>{errors}</ul>\n<p><small>Request {id}</small></p>\n"),
    )
}

/// `title` and `content` are HTML.
pub(crate) fn plain_page(status: StatusCode, title: &str, content: &str) -> Response<Body> {
    let page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<meta name=\"viewport\" content=\"width=device-width\">\n<title>{title}</title>\n\
         <style>html {{ color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }} body {{ max-width: 36rem; margin: 15vh auto; padding: 0 1rem }}</style>\n\
         <h1>{title}</h1>\n{content}"
    );
    respond(status, HeaderValue::from_static("text/html; charset=utf-8"), page)
}
