//! Finds a request's handler, and calls it.

use std::sync::Arc;

use http::header::{ALLOW, CONTENT_LENGTH, CONTENT_TYPE, VARY};
use http::{HeaderValue, Method, Request, Response, StatusCode};

use super::access::LoginPage;
use super::answers::{self, Fault, content_type};
use super::binding::Content;
use super::body::{Body, empty, full};
use super::exchange::{Ending, Rejected, Role, Turn, Visit};
use super::routing::{Kind, Path, Route, Wanted, media, not_allowed};
use super::{Handler, HandlerMapping, csrf, filters};
use crate::actuator::Actuator;

/// The embedder's mappings, then the table, then the built-in mappings.
pub(super) async fn dispatch(visit: &Visit, body: Body, path: &Path<'_>) -> Result<Response<Body>, Fault> {
    let (site, head) = (&visit.exchange.site, &*visit.head);
    let mapped = |mappings: &[Arc<dyn HandlerMapping>]| mappings.iter().find_map(|mapping| mapping.handler(head));
    if let Some(actuator) = site.actuator_for(head.uri.path()) {
        return Ok(Box::pin(manage(actuator, visit, body)).await);
    }
    if let Some((login, target)) = site
        .access
        .login
        .as_ref()
        .and_then(|login| Some((login, login.target(head)?)))
        && (target != LoginPage::Page || !site.table.has_page(head))
    {
        return Box::pin(login.answer(&site.access, target, visit, body)).await;
    }
    if let Some(handler) = mapped(&site.own_mappings) {
        csrf::check_origin_for_handler(visit, None)?;
        return Box::pin(adapt(visit, handler, body)).await;
    }
    let wanted = Wanted {
        head,
        path,
        has_body: !http_body::Body::is_end_stream(&body),
        is_handshake: visit.exchange.handshake.is_some(),
    };
    let fault = match site.table.find(&wanted) {
        Ok((endpoint, variables)) => {
            visit.exchange.note_route(&endpoint.pattern.text);
            return match &endpoint.handler {
                Kind::Function(route) => call(visit, route, &variables, body)
                    .await
                    .map_err(|fault| site.access.reconsider(visit, Some(route), fault)),
                Kind::Stock(stock, prefix) => Box::pin(stock.serve(visit, body, prefix)).await,
                Kind::Socket(socket) => Box::pin(socket.open(visit, variables, path)).await,
            };
        }
        Err(fault) => fault,
    };
    match (mapped(&site.built_in_mappings), fault) {
        (Some(handler), _) if [Method::GET, Method::HEAD].contains(&head.method) => {
            Box::pin(adapt(visit, handler, body)).await
        }
        (None, None) => Err(Fault::not_found()),
        (file, fault) => {
            let fault = match fault {
                Some(fault) if file.is_none() || fault.0.status != StatusCode::METHOD_NOT_ALLOWED => fault,
                fault => {
                    let of_routes = fault
                        .iter()
                        .filter_map(|fault| fault.0.headers.get(ALLOW)?.to_str().ok());
                    not_allowed(
                        ["GET", "HEAD"]
                            .into_iter()
                            .chain(of_routes.flat_map(|list| list.split(", "))),
                    )
                }
            };
            if head.method != Method::OPTIONS || fault.0.status != StatusCode::METHOD_NOT_ALLOWED {
                return Err(fault);
            }
            let mut response = empty(StatusCode::NO_CONTENT);
            *response.headers_mut() = fault.0.headers;
            Ok(response)
        }
    }
}

pub(super) async fn manage(actuator: &Actuator, visit: &Visit, body: Body) -> Response<Body> {
    let exchange = &visit.exchange;
    let origin = format!(
        "{}://{}{}",
        if exchange.is_secure { "https" } else { "http" },
        exchange.host,
        exchange.base
    );
    Actuator::identified(actuator.answer(&visit.head, body, &origin).await, &exchange.id).map(full)
}

async fn adapt(visit: &Visit, handler: Handler, body: Body) -> Result<Response<Body>, Fault> {
    visit.exchange.note_route("/**");
    let adapter = visit
        .exchange
        .site
        .adapters
        .iter()
        .find(|adapter| adapter.supports(&handler));
    let adapter =
        adapter.ok_or_else(|| Fault::internal("no handler adapter supports the handler that a mapping found"))?;
    let mut request = Request::from_parts((*visit.head).clone(), body);
    request.extensions_mut().insert(super::site::Base(
        visit.exchange.base.clone(),
        visit.exchange.site.clone(),
    ));
    adapter
        .handle(handler, request.map(super::public_body::Body))
        .await
        .map(|response| response.map(|body| body.0))
        .map_err(|error| Fault::internal(format!("a handler adapter failed: {error}")))
}

async fn call(visit: &Visit, route: &Route, variables: &[String], body: Body) -> Result<Response<Body>, Fault> {
    let head = &visit.head;
    let is_guarded = !head.method.is_safe() && route.settings.csrf.unwrap_or(visit.exchange.site.settings.csrf);
    if is_guarded {
        csrf::check_origin(visit)?;
    }
    let needs_token = is_guarded && csrf::needs_field(&head.headers);
    let (form, body) = match needs_token && !route.parameters.parses_body() {
        true => Box::pin(route.parameters.peek(visit, body))
            .await
            .map(|(form, body)| (Some(form), body))?,
        false => (None, body),
    };
    let (content, rest) = route.parameters.read(visit, body).await?;
    if needs_token {
        csrf::check_field(&head.headers, form.as_ref().unwrap_or(&content))?;
    }
    let outcome = async {
        let arguments = route.parameters.bind(visit, variables, &content)?;
        let role = Role::Handler(route.status(), route.produces.as_ref().and_then(content_type));
        match Turn::run(visit, &route.target, role, arguments, rest).await? {
            Ending::Streaming(response) => Ok(response),
            Ending::Returned(results, draft) => answers::write(visit, route, &results, *draft),
        }
    }
    .await;
    match (outcome, form.unwrap_or(content)) {
        (Err(mut fault), Content::Form(form)) if !fault.0.flaws.is_empty() => {
            form.locate(&mut fault.0.flaws);
            match media::wants_page(&head.headers) {
                true => Box::pin(show_again(visit, route, fault, form.texts)).await,
                false => Err(fault),
            }
        }
        // `Accept` has chosen the route, or the form of its result. Only these methods' responses are cached.
        (Ok(mut response), _) if head.method.is_safe() && route.media().is_some() => {
            response.headers_mut().append(VARY, HeaderValue::from_static("accept"));
            Ok(response)
        }
        (outcome, _) => outcome,
    }
}

/// Renders the form's own page, with what was typed and what is wrong with it.
async fn show_again(
    visit: &Visit,
    route: &Route,
    fault: Fault,
    texts: Vec<(String, String)>,
) -> Result<Response<Body>, Fault> {
    let mut head = (*visit.head).clone();
    head.method = Method::GET;
    head.uri = route
        .settings
        .on_invalid
        .as_ref()
        .and_then(|path| path.parse().ok())
        .unwrap_or(head.uri);
    [CONTENT_TYPE, CONTENT_LENGTH]
        .into_iter()
        .for_each(|name| _ = head.headers.remove(name));
    if visit.rejected.is_some() || !visit.exchange.site.table.has_page(&head) {
        return Err(fault);
    }
    let rejected = Rejected {
        path: visit.head.uri.path().to_owned(),
        flaws: fault.0.flaws,
        texts,
    };
    let mut response = filters::pass(
        Visit {
            rejected: Some(Arc::new(rejected)),
            ..visit.with_head(head)
        },
        Body::default(),
        0,
    )
    .await;
    if response.status() == StatusCode::OK {
        *response.status_mut() = StatusCode::BAD_REQUEST;
    }
    Ok(response)
}
