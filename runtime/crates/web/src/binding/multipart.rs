//! Reads a `multipart/form-data` body. A file for an `upload` parameter goes to the spool, and all else stays in memory.

use std::borrow::Cow;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use bytes::{Bytes, BytesMut};
use futures_util::Stream;
use http::header::CONTENT_DISPOSITION;
use http::{HeaderValue, StatusCode};
use mime::Mime;
use multer::Field;
use regex_lite::Regex;

use super::charset::{self, Charset};
use super::fields::{FieldValue, levels};
use super::uploads::{Upload, UploadSpool, is_upload};
use super::{Form, Parameters};
use crate::body::{Body, BodyLimitError, next_chunk};
use crate::exchange::Exchange;
use crate::responses::HttpError;
use crate::routing::media;
use wasmboot_config::diagnostics::{BoxError, io_reason};
use wasmboot_sandbox::{Shape, Type, is_same_name};

/// multer buffers everything that it cannot parse yet, such as a part's headers that never end.
const MAX_UNPARSED_BYTES: usize = 1 << 20;

struct MultipartReader<'a> {
    parameters: &'a Parameters,
    exchange: &'a Exchange,
    form: Form,
    spool: UploadSpool,
    /// The bytes that count against `server.limits.body-size`.
    buffered_bytes: u64,
    /// The bytes that multer has taken since it last returned any.
    unparsed_bytes: Arc<AtomicUsize>,
    /// The charset of the form as a whole, once that is known.
    charset: Option<Charset>,
    /// These are decoded at the end, since the field that names the form's charset may come last.
    texts: Vec<TextPart>,
}

struct TextPart {
    name: String,
    charset: Option<Charset>,
    bytes: BytesMut,
    is_bound: bool,
}

pub(super) async fn read_multipart(
    body: Body,
    media: &Mime,
    parameters: &Parameters,
    exchange: &Exchange,
) -> Result<Form, HttpError> {
    let boundary = media.get_param(mime::BOUNDARY);
    let boundary = boundary.ok_or_else(|| convert_error(multer::Error::NoBoundary))?;
    let mut reader = MultipartReader {
        parameters,
        exchange,
        form: Form::default(),
        spool: UploadSpool::new(exchange.policy().clone()),
        buffered_bytes: 0,
        unparsed_bytes: Arc::default(),
        charset: Charset::from_media(Some(media))?,
        texts: Vec::new(),
    };
    let mut parts = multer::Multipart::new(chunks(body, reader.unparsed_bytes.clone()), boundary.as_str());
    while let Some(part) = parts.next_field().await.map_err(convert_error)? {
        reader.read_part(part).await?;
    }
    reader.finish()
}

fn chunks(body: Body, unparsed_bytes: Arc<AtomicUsize>) -> impl Stream<Item = Result<Bytes, BoxError>> {
    futures_util::stream::try_unfold((body, unparsed_bytes), |(mut body, unparsed_bytes)| async move {
        // multer reads ahead for as long as the stream is ready.
        tokio::task::yield_now().await;
        let Some(chunk) = next_chunk(&mut body).await? else {
            return Ok(None);
        };
        if unparsed_bytes.fetch_add(chunk.len(), Ordering::Relaxed) > MAX_UNPARSED_BYTES {
            return Err(BoxError::from("a part does not begin, or its headers do not end"));
        }
        Ok(Some((chunk, (body, unparsed_bytes))))
    })
}

impl MultipartReader<'_> {
    fn reserve_memory(&mut self, bytes: usize) -> Result<(), HttpError> {
        let max_size = self.exchange.limits().body_size;
        self.buffered_bytes += bytes as u64;
        if self.buffered_bytes > max_size.0 {
            return Err(BodyLimitError::TooLarge(max_size).into());
        }
        self.exchange.reserve_memory(bytes)
    }

    async fn read_part(&mut self, mut part: Field<'_>) -> Result<(), HttpError> {
        self.form.count_field(self.exchange)?;
        let (name, filename) = checked_names(&part, self.charset.unwrap_or_default())?;
        let content_type = media::content_type(part.headers());
        self.reserve_memory(part.headers().values().map(HeaderValue::len).sum())?;
        let shape = self.parameters.shape_of_field(&name);
        let is_spooled = shape.is_some_and(|shape| is_upload(&shape.ty));
        // A file need not have a file name.
        let is_file = is_spooled || filename.is_some() || shape.is_some_and(Shape::is_bytes);
        let is_discarded = is_file && shape.is_none();

        let mut bytes = BytesMut::new();
        while let Some(chunk) = part.chunk().await.map_err(convert_error)? {
            self.unparsed_bytes.store(0, Ordering::Relaxed);
            if is_spooled {
                self.write_to_spool(&chunk).await?;
            } else if !is_discarded {
                self.reserve_memory(chunk.len())?;
                bytes.extend_from_slice(&chunk);
            }
        }

        if !is_file {
            if name == charset::FIELD && self.charset.is_none() {
                self.charset = Charset::from_label(&bytes)?;
            }
            self.texts.push(TextPart {
                name,
                charset: Charset::from_media(content_type.as_ref())?,
                bytes,
                is_bound: shape.is_some(),
            });
            return Ok(());
        }
        let (id, spooled_size) = self.spool.end_file();
        let upload = Upload {
            id,
            filename: filename.unwrap_or_default(),
            content_type: content_type.unwrap_or(mime::APPLICATION_OCTET_STREAM).to_string(),
            size: spooled_size + bytes.len() as u64,
        };
        let bytes = (!is_spooled).then(|| bytes.freeze());
        let overhead = self.form.fields.add(&name, FieldValue::File(upload, bytes));
        self.form.reserve_memory(overhead, self.exchange)
    }

    async fn write_to_spool(&mut self, chunk: &[u8]) -> Result<(), HttpError> {
        let memory_before = self.spool.memory_size();
        if let Err(error) = self.spool.write(chunk, &self.exchange.settings().multipart).await {
            let cause = format!("an upload cannot be stored: {}", io_reason(&error));
            return Err(match error.kind() {
                io::ErrorKind::QuotaExceeded => HttpError::overloaded(cause),
                _ => HttpError::internal(cause),
            });
        }
        self.exchange
            .reserve_memory(self.spool.memory_size().saturating_sub(memory_before))
    }

    fn finish(mut self) -> Result<Form, HttpError> {
        for part in self.texts {
            let charset = part.charset.or(self.charset).unwrap_or_default();
            match charset.decode(Cow::Borrowed(&part.bytes), || charset::describe_field(&part.name)) {
                Ok(text) => self.form.add_text(&part.name, &text, self.exchange)?,
                Err(error) if part.is_bound => return Err(error),
                // It may be a file without a file name, and no parameter takes it.
                Err(_) => {}
            }
        }
        _ = self.exchange.uploads.set(Box::new(self.spool));
        Ok(self.form)
    }
}

/// Returns the names of a part's field and of its file. multer reads them only if they are in UTF-8.
fn decode_names(part: &Field<'_>, charset: Charset) -> Result<(Option<String>, Option<String>), HttpError> {
    static QUOTED_PARAMETER: LazyLock<Option<Regex>> =
        LazyLock::new(|| Regex::new(r#";\s*(\w+)\s*=\s*"([^"]*)""#).ok());
    let name = part.name().map(str::to_owned);
    let filename = part.file_name().map(str::to_owned);
    let header = part
        .headers()
        .get(CONTENT_DISPOSITION)
        .map_or(&[][..], HeaderValue::as_bytes);
    if header.is_ascii() {
        return Ok((name, filename));
    }
    let text = charset.decode(header.into(), || format!("A name in part {}", part.index() + 1))?;
    if text.as_bytes() == header {
        return Ok((name, filename));
    }
    let parameter = |key: &str| {
        let found = QUOTED_PARAMETER
            .as_ref()?
            .captures_iter(&text)
            .find(|found| &found[1] == key)?;
        Some(found[2].to_owned())
    };
    Ok((parameter("name").or(name), parameter("filename").or(filename)))
}

/// Like `decode_names`, but refuses a part that would otherwise be lost, or whose contents would be misread.
fn checked_names(part: &Field<'_>, charset: Charset) -> Result<(String, Option<String>), HttpError> {
    let invalid = |what: &str| {
        HttpError::new(
            StatusCode::BAD_REQUEST,
            format!("Part {} of the form {what}.", part.index() + 1),
        )
    };
    let (name, filename) = decode_names(part, charset)?;
    let name = name.ok_or_else(|| invalid("has no name. Begin its Content-Disposition with `form-data; name=`"))?;
    let is_identity = |coding: &HeaderValue| {
        let mut identities = ["7bit", "8bit", "binary"].into_iter();
        identities.any(|identity| coding.as_bytes().eq_ignore_ascii_case(identity.as_bytes()))
    };
    if !part.headers().get("content-transfer-encoding").is_none_or(is_identity) {
        return Err(invalid("has a Content-Transfer-Encoding. Send its bytes as they are"));
    }
    Ok((name, filename.as_deref().map(base_name)))
}

/// Removes the folders from a file's name. A browser percent-encodes quotes and line breaks, and only quotes are decoded.
fn base_name(path: &str) -> String {
    path.rsplit(['/', '\\']).next().unwrap_or_default().replace("%22", "\"")
}

fn convert_error(error: multer::Error) -> HttpError {
    match error {
        multer::Error::StreamReadFailed(error) => match error.downcast() {
            Ok(inner) => convert_error(*inner),
            Err(error) => HttpError::from_body_error(error),
        },
        other => HttpError::new(
            StatusCode::BAD_REQUEST,
            format!("The body is not a valid multipart form: {other}."),
        ),
    }
}

/// Looks through options and lists.
fn item_shape(shape: &Shape) -> &Shape {
    let is_container = matches!(shape.ty, Type::Option(_) | Type::List(_)) && !shape.is_bytes();
    shape.inner().filter(|_| is_container).map_or(shape, item_shape)
}

impl Parameters {
    /// Returns the shape that a form's field of this name is bound to, if any.
    fn shape_of_field(&self, name: &str) -> Option<&Shape> {
        let mut levels = levels(name).filter(|level| level.parse::<usize>().is_err());
        let root = match self.body() {
            Some(body) => &body.shape,
            None => {
                let first = levels.next()?;
                let member = self.members.iter().find(|member| is_same_name(&member.key, first))?;
                member.shape.as_ref()?
            }
        };
        let mut shape = item_shape(root);
        for level in levels {
            shape = item_shape(shape.parts[shape.position(level)?].shape.as_ref()?);
        }
        Some(shape)
    }
}
