//! Serves the files of one folder, with ETags and ranges. cap-std keeps every path and link inside that folder.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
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
use http_body_util::StreamBody;

use crate::body::Body;
use crate::conditions::{self, Evaluation};
use crate::dispatch::CurrentExchange;
use crate::responses::content_type;
use crate::routing::{Pattern, RequestPath};
use crate::{Handler, HandlerAdapter, HandlerMapping, urls};
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::Duration;
use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};

const CHUNK_SIZE: u64 = 256 << 10;

pub(crate) struct StaticFiles {
    folder: Dir,
    cache_control: String,
    policy: Arc<Policy>,
}

/// Marks a request for the context path itself. Its path has become `/`, but the browser's does not end in a slash.
#[derive(Clone)]
pub(crate) struct MissingSlash;

enum StaticResource {
    File(String),
    /// A folder with an index, requested without the slash that the index's relative links need.
    FolderWithoutSlash,
}

impl StaticFiles {
    pub fn open(folder: &Path, max_age: Duration, policy: &Arc<Policy>) -> Result<Self, Problem> {
        let opened = Dir::open_ambient_dir(folder, cap_std::ambient_authority());
        let cache_control = if max_age.0.is_zero() {
            "no-cache".to_owned()
        } else {
            format!("max-age={}", max_age.0.as_secs())
        };
        Ok(Self {
            folder: opened.map_err(|error| policy.unreadable(folder, &error))?,
            cache_control,
            policy: policy.clone(),
        })
    }

    /// Returns the paths that it serves, or `None` if there are too many or a folder cannot be listed.
    pub fn paths(&self) -> Option<Vec<Pattern>> {
        const MAX_ENTRIES: usize = 10_000;
        let mut paths = Vec::new();
        let mut folders = vec![String::new()];
        let mut entries = 0;
        while let Some(folder) = folders.pop() {
            for entry in self.folder.read_dir(format!(".{folder}")).ok()? {
                entries += 1;
                if entries > MAX_ENTRIES {
                    return None;
                }
                let name = entry.ok()?.file_name();
                let Some(name) = name.to_str().filter(|name| is_served(name)) else {
                    continue;
                };
                let path = format!("{folder}/{name}");
                if self.folder.is_dir(format!(".{path}")) {
                    folders.push(path);
                    continue;
                }
                paths.push(Pattern::literal(&path));
                if name == "index.html" {
                    paths.push(Pattern::literal(&format!("{folder}/")));
                }
            }
        }
        // The order of a folder's entries is arbitrary, and a message may name the first path that fits.
        paths.sort_by(|first, second| first.text.cmp(&second.text));
        Some(paths)
    }

    fn serve_file(&self, name: &str, request: &Request<Body>) -> Result<Response<Body>, BoxError> {
        let file = self.folder.open(name)?.into_std();
        let metadata = file.metadata()?;
        let size = metadata.len();
        let modified = metadata.modified()?.max(UNIX_EPOCH);
        let etag = format!("\"{size:x}-{:x}\"", modified.duration_since(UNIX_EPOCH)?.as_nanos());
        let last_modified = httpdate::fmt_http_date(modified.min(SystemTime::now()));
        let media = mime_guess::from_path(name).first_or_octet_stream();
        let mut response = Response::builder()
            .header(ETAG, &etag)
            .header(LAST_MODIFIED, &last_modified)
            .header(CACHE_CONTROL, &self.cache_control)
            .header(ACCEPT_RANGES, "bytes")
            .header(CONTENT_TYPE, content_type(&media).ok_or("its media type is not valid")?);
        // An error has none of those headers, or a cache could store it in the file's place.
        let error = |status: StatusCode| Response::builder().status(status);
        let range = match conditions::evaluate(request, &etag, httpdate::parse_http_date(&last_modified)?, size) {
            Evaluation::Full => 0..size,
            Evaluation::Partial(range) => {
                response = response
                    .status(StatusCode::PARTIAL_CONTENT)
                    .header(CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1));
                range
            }
            Evaluation::NotModified => return Ok(response.status(StatusCode::NOT_MODIFIED).body(Body::default())?),
            Evaluation::PreconditionFailed => return Ok(error(StatusCode::PRECONDITION_FAILED).body(Body::default())?),
            Evaluation::RangeNotSatisfiable => {
                let response =
                    error(StatusCode::RANGE_NOT_SATISFIABLE).header(CONTENT_RANGE, format!("bytes */{size}"));
                return Ok(response.body(Body::default())?);
            }
        };
        let response = response.header(CONTENT_LENGTH, range.end - range.start);
        Ok(response.body(stream(file, range, &self.policy)?)?)
    }
}

impl HandlerMapping for StaticFiles {
    fn handler(&self, request: &Parts) -> Option<Handler> {
        let path = RequestPath::parse(request.uri.path())?;
        let mut segments: Vec<&str> = path.segments().collect();
        let lacks_slash = request.uri.path() == "/" && request.extensions.get::<MissingSlash>().is_some();
        let ends_in_slash = segments.pop_if(|last| last.is_empty()).is_some() && !lacks_slash;
        let names = segments.get(1..)?;
        if !names.iter().all(|name| is_served(name)) {
            return None;
        }
        let name = names.join("/");
        if !ends_in_slash && self.folder.is_file(&name) {
            return Some(Arc::new(StaticResource::File(name)));
        }
        let index = names.iter().map(|name| format!("{name}/")).collect::<String>() + "index.html";
        if !self.folder.is_file(&index) {
            return None;
        }
        Some(Arc::new(if ends_in_slash {
            StaticResource::File(index)
        } else {
            StaticResource::FolderWithoutSlash
        }))
    }
}

/// Each file has exactly one path, so that a filter for it cannot be bypassed. Hidden files have none.
fn is_served(name: &str) -> bool {
    let is_hidden = name.starts_with('.') && name != ".well-known";
    !name.is_empty() && !name.contains(['/', '\\', '\0']) && !is_hidden
}

#[async_trait]
impl HandlerAdapter for StaticFiles {
    fn supports(&self, handler: &Handler) -> bool {
        handler.is::<StaticResource>()
    }

    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        match handler.downcast_ref() {
            Some(StaticResource::File(name)) => self.serve_file(name, &request),
            _ => redirect_to_slash(&request),
        }
    }
}

fn redirect_to_slash(request: &Request<Body>) -> Result<Response<Body>, BoxError> {
    let exchange = request.extensions().get::<CurrentExchange>();
    let base_path = exchange.map_or("", |exchange| &exchange.0.base_path);
    let path = request.uri().path().trim_end_matches('/');
    let query = request
        .uri()
        .query()
        .map(|query| format!("?{query}"))
        .unwrap_or_default();
    Ok(Response::builder()
        .status(StatusCode::MOVED_PERMANENTLY)
        .header(LOCATION, urls::location(base_path, &format!("{path}/{query}")))
        .body(Body::default())?)
}

/// A slow client keeps the file open and a chunk of it in memory, so both count against the application's quotas.
struct FileReader {
    file: File,
    unread: Range<u64>,
    _handle: Charge,
    _memory: Charge,
}

impl FileReader {
    /// It takes and returns the reader, since it runs on another thread.
    fn read_chunk(mut self) -> io::Result<(Frame<Bytes>, Self)> {
        let length = (self.unread.end - self.unread.start).min(CHUNK_SIZE);
        let mut chunk = vec![0; length as usize];
        self.file.seek(SeekFrom::Start(self.unread.start))?;
        self.file.read_exact(&mut chunk)?;
        self.unread.start += length;
        Ok((Frame::data(chunk.into()), self))
    }
}

fn stream(file: File, range: Range<u64>, policy: &Arc<Policy>) -> Result<Body, QuotaExceeded> {
    let reader = FileReader {
        file,
        _handle: policy.handles.charge(1)?,
        _memory: policy.memory.charge((range.end - range.start).min(CHUNK_SIZE))?,
        unread: range,
    };
    let policy = policy.clone();
    let frames = futures_util::stream::try_unfold(reader, move |reader| {
        let reading = (!reader.unread.is_empty()).then(|| policy.run_blocking(move || reader.read_chunk()));
        async {
            match reading {
                Some(reading) => reading.await.map(Some),
                None => Ok(None),
            }
        }
    });
    Ok(Body::new(StreamBody::new(frames)))
}
