//! Serves the files of one folder, with ETags and ranges. cap-std keeps every path and link inside it.

use std::io::{Read, Seek, SeekFrom};
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use cap_std::fs::Dir;
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, LAST_MODIFIED, LOCATION,
};
use http::request::Parts;
use http::{Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};

use super::conditions::{self, Wanted};
use super::public_body::Body;
use super::responses::content_type;
use super::routing::RequestPath;
use super::{Handler, HandlerAdapter, HandlerMapping, urls};
use crate::dispatch::CurrentExchange;
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::Duration;
use wasmboot_config::files;
use wasmboot_config::tenancy::{self, Charge, Exceeded};
use wasmboot_core::context::lock;

const PIECE: u64 = 256 << 10;

pub(super) struct StaticFiles {
    folder: Dir,
    cache_control: String,
}

/// Marks a request for the context path itself. Its path has become `/`, but the browser's has no slash at its end.
#[derive(Clone)]
pub(super) struct MissingSlash;

enum Found {
    File(String),
    /// A folder with an index, asked for without the slash that its relative links need.
    Folder,
}

impl StaticFiles {
    pub fn open(folder: &std::path::Path, max_age: Duration) -> Result<Self, Problem> {
        Ok(Self {
            folder: Dir::open_ambient_dir(folder, cap_std::ambient_authority())
                .map_err(|error| files::unreadable(folder, &error))?,
            cache_control: if max_age.0.is_zero() {
                "no-cache".to_owned()
            } else {
                format!("max-age={}", max_age.0.as_secs())
            },
        })
    }
}

impl HandlerMapping for StaticFiles {
    fn handler(&self, request: &Parts) -> Option<Handler> {
        let RequestPath(mut segments) = RequestPath::parse(request.uri.path())?;
        let lacks_slash = request.uri.path() == "/" && request.extensions.get::<MissingSlash>().is_some();
        let wants_index = segments.pop_if(|last| last.is_empty()).is_some() && !lacks_slash;
        // Each file has one path, so that a filter for it cannot be walked around. Hidden ones have none.
        let is_plain = |name: &str| {
            !name.is_empty() && !name.contains(['/', '\\', '\0']) && (!name.starts_with('.') || name == ".well-known")
        };
        let names = segments
            .get(1..)
            .filter(|names| names.iter().all(|name| is_plain(name)))?;
        let index = names.iter().map(|name| format!("{name}/")).collect::<String>() + "index.html";
        Some(match names.join("/") {
            name if !wants_index && self.folder.is_file(&name) => Arc::new(Found::File(name)),
            _ if self.folder.is_file(&index) => Arc::new(if wants_index { Found::File(index) } else { Found::Folder }),
            _ => return None,
        })
    }
}

#[async_trait]
impl HandlerAdapter for StaticFiles {
    fn supports(&self, handler: &Handler) -> bool {
        handler.is::<Found>()
    }

    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let Some(Found::File(name)) = handler.downcast_ref() else {
            let (base, query) = (
                request
                    .extensions()
                    .get::<CurrentExchange>()
                    .map_or("", |current| &current.0.base_path),
                request.uri().query().map(|query| format!("?{query}")),
            );
            let path = request.uri().path().trim_end_matches('/');
            let location = urls::location(base, &format!("{path}/{}", query.unwrap_or_default()));
            return Ok(Response::builder()
                .status(StatusCode::MOVED_PERMANENTLY)
                .header(LOCATION, location)
                .body(Body::default())?);
        };
        let file = self.folder.open(name)?.into_std();
        let (size, modified) = file
            .metadata()
            .and_then(|metadata| Ok((metadata.len(), metadata.modified()?.max(UNIX_EPOCH))))?;
        let tag = format!("\"{size:x}-{:x}\"", modified.duration_since(UNIX_EPOCH)?.as_nanos());
        let date = httpdate::fmt_http_date(modified.min(SystemTime::now()));
        let media =
            content_type(&mime_guess::from_path(name).first_or_octet_stream()).ok_or("its media type is not valid")?;
        let response = Response::builder()
            .header(ETAG, &tag)
            .header(LAST_MODIFIED, &date)
            .header(CACHE_CONTROL, &self.cache_control)
            .header(ACCEPT_RANGES, "bytes")
            .header(CONTENT_TYPE, media);
        // It has none of those headers, or a cache could keep it in the file's place.
        let refusal = |status: StatusCode| Response::builder().status(status);
        let (response, part) = match conditions::wanted(&request, &tag, httpdate::parse_http_date(&date)?, size) {
            Wanted::Whole => (response, 0..size),
            Wanted::Part(part) => {
                let range = format!("bytes {}-{}/{size}", part.start, part.end - 1);
                (
                    response
                        .status(StatusCode::PARTIAL_CONTENT)
                        .header(CONTENT_RANGE, range),
                    part,
                )
            }
            Wanted::Nothing => return Ok(response.status(StatusCode::NOT_MODIFIED).body(Body::default())?),
            Wanted::AnotherVersion => return Ok(refusal(StatusCode::PRECONDITION_FAILED).body(Body::default())?),
            Wanted::PastTheEnd => {
                let refusal =
                    refusal(StatusCode::RANGE_NOT_SATISFIABLE).header(CONTENT_RANGE, format!("bytes */{size}"));
                return Ok(refusal.body(Body::default())?);
            }
        };
        Ok(response
            .header(CONTENT_LENGTH, part.end - part.start)
            .body(stream(file, part)?)?)
    }
}

/// A slow client keeps a tenant's file open and a piece of it in memory, so both count.
fn charge(length: u64) -> Result<Option<[Charge; 2]>, Exceeded> {
    let Some(tenancy) = tenancy::current() else {
        return Ok(None);
    };
    Ok(Some([
        tenancy.handles.charge(1)?,
        tenancy.memory.charge(length.min(PIECE))?,
    ]))
}

fn stream(file: std::fs::File, part: std::ops::Range<u64>) -> Result<Body, Exceeded> {
    let file = Arc::new((Mutex::new(file), charge(part.end - part.start)?));
    let frames = futures_util::stream::try_unfold((file, part), |(file, part)| async move {
        if part.is_empty() {
            return Ok::<_, BoxError>(None);
        }
        let (theirs, start, length) = (file.clone(), part.start, (part.end - part.start).min(PIECE));
        let piece = tenancy::run_blocking(move || {
            let (mut file, mut piece) = (lock(&theirs.0), vec![0; length as usize]);
            file.seek(SeekFrom::Start(start))
                .and_then(|_| file.read_exact(&mut piece))
                .map(|()| piece)
        });
        Ok(Some((
            Frame::data(Bytes::from(piece.await?)),
            (file, start + length..part.end),
        )))
    });
    Ok(Body(StreamBody::new(frames).boxed_unsync()))
}
