//! Reads a request's body as bytes or as a form, within the limits.

use std::borrow::Cow;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use bytes::{Bytes, BytesMut};
use http::{HeaderValue, StatusCode};
use mime::Mime;
use regex_lite::Regex;

use super::Parameters;
use super::charset::{self, Charset};
use super::fields::{Entry, Fields, levels};
use super::uploads::{Upload, UploadSpool, is_upload};
use crate::body::{Body, BodyLimitError, next_chunk};
use crate::exchange::{Exchange, RequestContext};
use crate::responses::HttpError;
use crate::routing::media;
use wasmboot_config::diagnostics::{BoxError, io_reason};
use wasmboot_sandbox::{Flaw, Shape, Type};

/// multer keeps all that it cannot parse yet, such as a part's headers that never end.
const MOST_UNPARSED: usize = 1 << 20;
const MOST_UNCOUNTED: usize = 16 << 10;

#[derive(Default)]
pub enum Content {
    #[default]
    Absent,
    Bytes(Bytes),
    Form(Form),
}

#[derive(Default)]
pub struct Form {
    pub(super) fields: Fields,
    /// What was typed, to show it again.
    pub texts: Vec<(String, String)>,
    count: u32,
    uncounted: usize,
}

impl Form {
    /// Reads a body that is URL-encoded.
    pub fn from_body(encoded: &[u8], request: &RequestContext) -> Result<Self, HttpError> {
        let declared = Charset::of_media(media::content_type(&request.head.headers).as_ref())?;
        Self::parse(encoded, declared, &request.exchange)
    }

    pub(super) fn parse(encoded: &[u8], declared: Option<Charset>, exchange: &Exchange) -> Result<Self, HttpError> {
        let mut form = Self::default();
        for pair in charset::pairs(encoded, declared)? {
            let (name, text) = pair?;
            form.count(exchange)?;
            form.add_text(&name, &text, exchange)?;
        }
        Ok(form)
    }

    /// Names the wrong fields as the form did.
    pub(crate) fn restore_field_names(&self, flaws: &mut [Flaw]) {
        flaws
            .iter_mut()
            .for_each(|flaw| flaw.field = self.fields.as_sent(&flaw.field));
    }

    fn count(&mut self, exchange: &Exchange) -> Result<(), HttpError> {
        let most = exchange.limits().fields.get();
        self.count += 1;
        match self.count > most {
            true => Err(HttpError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("There are more than {most} fields."),
            )),
            false => Ok(()),
        }
    }

    fn add_text(&mut self, name: &str, text: &str, exchange: &Exchange) -> Result<(), HttpError> {
        self.texts.push((name.to_owned(), text.to_owned()));
        let size = self.fields.add(name, Entry::Text(text.to_owned()));
        self.grow(size + 2 * (name.len() + text.len()), exchange)
    }

    /// Counts in steps, so that a usual query or form is served even when memory is short.
    fn grow(&mut self, size: usize, exchange: &Exchange) -> Result<(), HttpError> {
        self.uncounted += size;
        match self.uncounted > MOST_UNCOUNTED {
            true => exchange.reserve_memory(std::mem::take(&mut self.uncounted)),
            false => Ok(()),
        }
    }
}

/// All of a body, in memory.
pub async fn collect(mut body: Body, exchange: &Exchange) -> Result<Bytes, HttpError> {
    let (most, mut all) = (exchange.limits().body_size, BytesMut::new());
    if http_body::Body::size_hint(&body).lower() > most.0 {
        return Err(BodyLimitError::TooLarge(most).into());
    }
    while let Some(piece) = next_chunk(&mut body).await.map_err(HttpError::from_body_error)? {
        if (all.len() + piece.len()) as u64 > most.0 {
            return Err(BodyLimitError::TooLarge(most).into());
        }
        exchange.reserve_memory(piece.len())?;
        if all.is_empty() && http_body::Body::is_end_stream(&body) {
            return Ok(piece);
        }
        all.extend_from_slice(&piece);
    }
    Ok(all.freeze())
}

pub(super) async fn read_multipart(
    body: Body,
    media: &Mime,
    parameters: &Parameters,
    exchange: &Exchange,
) -> Result<Form, HttpError> {
    let boundary = media
        .get_param(mime::BOUNDARY)
        .ok_or_else(|| malformed(multer::Error::NoBoundary))?;
    let unparsed = Arc::new(AtomicUsize::new(0));
    let pieces = futures_util::stream::try_unfold((body, unparsed.clone()), |(mut body, unparsed)| async move {
        // multer reads ahead for as long as there is more at once.
        tokio::task::yield_now().await;
        let Some(piece) = next_chunk(&mut body).await? else {
            return Ok(None);
        };
        if unparsed.fetch_add(piece.len(), Ordering::Relaxed) > MOST_UNPARSED {
            return Err(BoxError::from("a part does not begin, or its headers do not end"));
        }
        Ok(Some((piece, (body, unparsed))))
    });
    let mut parts = multer::Multipart::new(pieces, boundary.as_str());
    let (mut form, mut spool, mut held, most) =
        (Form::default(), UploadSpool::default(), 0, exchange.limits().body_size);
    let mut hold = |size: usize| {
        held += size as u64;
        if held > most.0 {
            Err(BodyLimitError::TooLarge(most).into())
        } else {
            exchange.reserve_memory(size)
        }
    };
    let mut usual = Charset::of_media(Some(media))?;
    // They are decoded at the end, since the field that names their charset may come last.
    let mut texts = Vec::new();
    while let Some(mut part) = parts.next_field().await.map_err(malformed)? {
        form.count(exchange)?;
        let (name, filename) = names_of(&part, usual.unwrap_or_default())?;
        let (shape, own) = (parameters.shape_of_field(&name), media::content_type(part.headers()));
        hold(part.headers().values().map(|value| value.len()).sum())?;
        // A file need not have a name.
        let is_spooled = shape.is_some_and(|shape| is_upload(&shape.ty));
        let is_file = is_spooled || filename.is_some() || shape.is_some_and(Shape::is_bytes);
        let (mut whole, mut in_memory) = (BytesMut::new(), spool.in_memory());
        while let Some(piece) = part.chunk().await.map_err(malformed)? {
            unparsed.store(0, Ordering::Relaxed);
            match shape {
                // No parameter takes this file.
                None if is_file => {}
                _ if is_spooled => {
                    spool
                        .write(&piece, &exchange.site.settings.multipart)
                        .await
                        .map_err(unstored)?;
                    exchange.reserve_memory(
                        spool
                            .in_memory()
                            .saturating_sub(std::mem::replace(&mut in_memory, spool.in_memory())),
                    )?;
                }
                _ => hold(piece.len()).map(|()| whole.extend_from_slice(&piece))?,
            }
        }
        if !is_file {
            if name == charset::FIELD && usual.is_none() {
                usual = Charset::named(&whole)?;
            }
            texts.push((name, Charset::of_media(own.as_ref())?, whole, shape.is_some()));
            continue;
        }
        let (id, size) = spool.end_file();
        let content_type = own.unwrap_or(mime::APPLICATION_OCTET_STREAM).to_string();
        let upload = Upload {
            id,
            filename: filename.unwrap_or_default(),
            content_type,
            size: size + whole.len() as u64,
        };
        let size = form
            .fields
            .add(&name, Entry::File(upload, (!is_spooled).then(|| whole.freeze())));
        form.grow(size, exchange)?;
    }
    for (name, own, bytes, is_bound) in texts {
        let charset = own.or(usual).unwrap_or_default();
        match charset.decode(Cow::Borrowed(&bytes), || charset::field_called(&name)) {
            Ok(text) => form.add_text(&name, &text, exchange)?,
            Err(fault) if is_bound => return Err(fault),
            // It may be a file without a name, which no parameter takes.
            Err(_) => {}
        }
    }
    _ = exchange.uploads.set(spool);
    Ok(form)
}

fn unstored(error: std::io::Error) -> HttpError {
    let reason = format!("an upload cannot be stored: {}", io_reason(&error));
    match error.kind() {
        std::io::ErrorKind::QuotaExceeded => HttpError::overloaded(reason),
        _ => HttpError::internal(reason),
    }
}

/// The names of a part's field and of its file. multer reads only those in UTF-8.
fn disposition(part: &multer::Field<'_>, charset: Charset) -> Result<(Option<String>, Option<String>), HttpError> {
    static QUOTED: LazyLock<Option<Regex>> = LazyLock::new(|| Regex::new(r#";\s*(\w+)\s*=\s*"([^"]*)""#).ok());
    let header = part.headers().get(http::header::CONTENT_DISPOSITION);
    let header = header.map_or(&[][..], HeaderValue::as_bytes);
    let in_utf_8 = (part.name().map(str::to_owned), part.file_name().map(str::to_owned));
    if header.is_ascii() {
        return Ok(in_utf_8);
    }
    let text = charset.decode(header.into(), || format!("A name in part {}", part.index() + 1))?;
    if text.as_bytes() == header {
        return Ok(in_utf_8);
    }
    let parameter = |key: &str| {
        let found = QUOTED.as_ref()?.captures_iter(&text).find(|found| &found[1] == key)?;
        Some(found[2].to_owned())
    };
    Ok((parameter("name").or(in_utf_8.0), parameter("filename").or(in_utf_8.1)))
}

/// Refuses a part that would otherwise be lost, or be taken for other contents than it has.
fn names_of(part: &multer::Field<'_>, charset: Charset) -> Result<(String, Option<String>), HttpError> {
    let (name, filename) = disposition(part, charset)?;
    let is_plain = |coding: &HeaderValue| {
        ["7bit", "8bit", "binary"]
            .iter()
            .any(|plain| coding.as_bytes().eq_ignore_ascii_case(plain.as_bytes()))
    };
    let is_encoded = !part.headers().get("content-transfer-encoding").is_none_or(is_plain);
    let flaw = match name {
        Some(name) if !is_encoded => return Ok((name, filename.as_deref().map(plain_name))),
        Some(_) => "has a Content-Transfer-Encoding. Send its bytes as they are",
        None => "has no name. Begin its Content-Disposition with `form-data; name=`",
    };
    Err(HttpError::new(
        StatusCode::BAD_REQUEST,
        format!("Part {} of the form {flaw}.", part.index() + 1),
    ))
}

/// Without folders. A browser writes a quote as `%22`, and line breaks in the same way, which are better left so.
fn plain_name(path: &str) -> String {
    path.rsplit(['/', '\\']).next().unwrap_or_default().replace("%22", "\"")
}

fn malformed(error: multer::Error) -> HttpError {
    match error {
        multer::Error::StreamReadFailed(error) => match error.downcast() {
            Ok(inner) => malformed(*inner),
            Err(error) => HttpError::from_body_error(error),
        },
        other => HttpError::new(
            StatusCode::BAD_REQUEST,
            format!("The body is not a valid multipart form: {other}."),
        ),
    }
}

impl Parameters {
    /// What a form's field of this name is bound to, if anything.
    fn shape_of_field(&self, name: &str) -> Option<&Shape> {
        fn item(shape: &Shape) -> &Shape {
            let is_container = matches!(shape.ty, Type::Option(_) | Type::List(_)) && !shape.is_bytes();
            shape.inner().filter(|_| is_container).map_or(shape, item)
        }
        let mut levels = levels(name).filter(|level| level.parse::<usize>().is_err());
        let first = match self.body() {
            Some(body) => &body.shape,
            None => levels
                .next()
                .and_then(|first| {
                    self.members
                        .iter()
                        .find(|part| wasmboot_sandbox::is_same_name(&part.key, first))
                })?
                .shape
                .as_ref()?,
        };
        levels.try_fold(item(first), |shape, level| {
            shape.parts[shape.position(level)?].shape.as_ref().map(item)
        })
    }
}
