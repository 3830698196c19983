//! Changes a logger's level, for a POST to `loggers/NAME`.

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Response, StatusCode};
use http_body_util::BodyExt;
use serde::Deserialize;

use crate::responses::{SPRING_MEDIA_TYPE, problem_response, respond};
use wasmboot_core::logging;
use wasmboot_web::Body;

/// No more of a body is read once it has this size.
const MAX_BODY_BYTES: usize = 1024;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct LevelChange {
    configured_level: Option<String>,
}

fn is_json(head: &Parts) -> bool {
    let header = head.headers.get(CONTENT_TYPE);
    let media_type = header.and_then(|header| header.to_str().ok()?.parse::<mime::Mime>().ok());
    media_type.is_some_and(|media_type| ["application/json", SPRING_MEDIA_TYPE].contains(&media_type.essence_str()))
}

pub(super) async fn set_level(head: &Parts, mut body: Body, logger: &str) -> Response<Bytes> {
    // A page from another origin cannot send JSON without a preflight request.
    if !is_json(head) {
        return problem_response(StatusCode::UNSUPPORTED_MEDIA_TYPE, "Send application/json.");
    }
    let mut bytes = Vec::new();
    while bytes.len() < MAX_BODY_BYTES
        && let Some(Ok(frame)) = body.frame().await
    {
        bytes.extend(frame.into_data().unwrap_or_default());
    }
    let change: LevelChange = match serde_json::from_slice(&bytes) {
        Ok(change) => change,
        Err(error) => {
            let detail = format!("Send {{\"configuredLevel\": \"DEBUG\"}}, or {{}} to clear the level: {error}.");
            return problem_response(StatusCode::BAD_REQUEST, &detail);
        }
    };
    match logging::set_level(logger, change.configured_level.as_deref()) {
        Ok(()) => respond(StatusCode::NO_CONTENT, "application/json", ""),
        Err(error) => problem_response(StatusCode::BAD_REQUEST, &error.to_string()),
    }
}
