//! Removes databases' messages from a body that is streamed, however a bean splits them among its writes.
//!
//! Until a bean of the request has been given such a message, each chunk passes as it is. From then on, only the end of a
//! chunk that could be the start of a message waits for the next one.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::CONTENT_LENGTH;
use http_body::{Frame, SizeHint};
use tokio::time::Sleep;

use super::redaction::{REPLACEMENT, Redactor};
use crate::body::Body;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Caller, ConfidentialTexts, Identity};

/// Many chunks end in a message's first letter or two by chance. So few give nothing away, and are sent after `MAX_DELAY`.
const MAX_HARMLESS_BYTES: usize = 7;
const MAX_DELAY: Duration = Duration::from_millis(20);
/// A line is searched in pieces, which keeps the time linear however many messages it has.
const PIECE_BYTES: usize = 1024;

/// Redacts the headers and the body of a response that a bean streams.
pub(crate) fn redact_stream<B>(caller: &Caller, mut response: Response<B>) -> Response<Body>
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Send + Unpin + 'static,
{
    let identity = caller.get_shared::<Identity>().unwrap_or_default();
    let texts = identity.confidential_texts();
    if !texts.is_empty() {
        response.headers_mut().remove(CONTENT_LENGTH);
        let mut redactor = Redactor::of(Some(texts));
        redactor.redact_headers(response.headers_mut());
        redactor.log(String::new);
    }
    response.map(|body| {
        Body::new(RedactedBody {
            body,
            identity,
            chunks: ChunkRedactor::default(),
            delay: None,
            last: None,
        })
    })
}

#[derive(Default)]
struct ChunkRedactor {
    /// The end of the stream so far, which may turn out to be the start of a message.
    tail: Vec<u8>,
    /// How much of `tail` has been sent.
    sent: usize,
    /// What is still to come of a message that has been replaced, in bytes without backslashes.
    to_skip: usize,
    is_within_line: bool,
}

impl ChunkRedactor {
    /// A line that is all in this chunk counts as a body of its own, so JSON keeps its form and other records still
    /// arrive. In any other line, just the message is replaced.
    fn redact(&mut self, texts: &ConfidentialTexts, chunk: Bytes) -> Bytes {
        let continues_line = self.is_within_line;
        if let Some(last) = chunk.last() {
            self.is_within_line = *last != b'\n';
        }
        if texts.is_empty() {
            return chunk;
        }
        let mut redactor = Redactor::of(Some(texts));
        let mut output = Vec::with_capacity(chunk.len());
        for (index, line) in chunk.split_inclusive(|byte| *byte == b'\n').enumerate() {
            if line.ends_with(b"\n") && (index > 0 || !continues_line) {
                let (content, line_break) = line.split_at(line.trim_ascii_end().len());
                let mut content = chunk.slice_ref(content);
                redactor.redact_body(&mut content);
                output.extend_from_slice(&content);
                output.extend_from_slice(line_break);
            } else {
                for piece in line.chunks(PIECE_BYTES) {
                    self.redact_piece(texts, piece, &mut redactor, &mut output);
                }
            }
        }
        redactor.log(String::new);
        output.into()
    }

    fn redact_piece(
        &mut self,
        texts: &ConfidentialTexts,
        piece: &[u8],
        redactor: &mut Redactor<'_>,
        output: &mut Vec<u8>,
    ) {
        self.tail.extend_from_slice(piece);
        self.skip_message();
        while let Some(quotation) = texts.find_in(&self.tail) {
            self.send_until(quotation.start, output);
            output.extend_from_slice(REPLACEMENT.as_bytes());
            self.to_skip = quotation.length;
            redactor.note_redacted(&self.skip_message());
        }
        // Backslashes do not count as a part of a message, so a run of them must not be held without a limit.
        let earliest = self.tail.len().saturating_sub(PIECE_BYTES);
        let unfinished = texts.find_unfinished_in(&self.tail[earliest..]);
        self.send_until(unfinished.map_or(self.tail.len(), |start| earliest + start), output);
    }

    /// Removes from the tail what belongs to the message that has been replaced, and returns it. A line break ends that.
    fn skip_message(&mut self) -> Vec<u8> {
        let mut end = 0;
        while self.to_skip > 0
            && let Some(&byte) = self.tail.get(end)
        {
            if byte == b'\n' {
                self.to_skip = 0;
                break;
            }
            self.to_skip -= usize::from(byte != b'\\');
            end += 1;
        }
        self.sent = self.sent.saturating_sub(end);
        self.tail.drain(..end).collect()
    }

    fn send_until(&mut self, end: usize, output: &mut Vec<u8>) {
        output.extend(self.tail.drain(..end).skip(self.sent));
        self.sent = self.sent.saturating_sub(end);
    }

    fn is_holding(&self) -> bool {
        self.sent < self.tail.len()
    }

    /// Returns what has been held back. It still counts as the start of a message.
    fn release(&mut self) -> Bytes {
        let sent = std::mem::replace(&mut self.sent, self.tail.len());
        Bytes::copy_from_slice(&self.tail[sent..])
    }
}

type NextFrame = Option<Result<Frame<Bytes>, BoxError>>;

/// Unlike `map_frame` it keeps the size hint, which decides on `Content-Length` and compression.
struct RedactedBody<B> {
    body: B,
    /// It holds no caller, since a filter's caller may hold this body.
    identity: Arc<Identity>,
    chunks: ChunkRedactor,
    delay: Option<Pin<Box<Sleep>>>,
    /// The trailers or the end, while what was held back goes first.
    last: Option<Box<NextFrame>>,
}

impl<B> RedactedBody<B> {
    /// Is ready once a harmless tail has waited long enough for the next chunk.
    fn poll_delay(&mut self, context: &mut Context<'_>) -> Poll<Bytes> {
        if !self.chunks.is_holding() || self.chunks.tail.len() > MAX_HARMLESS_BYTES {
            return Poll::Pending;
        }
        let start = || Box::pin(tokio::time::sleep(MAX_DELAY));
        ready!(self.delay.get_or_insert_with(start).as_mut().poll(context));
        self.delay = None;
        Poll::Ready(self.chunks.release())
    }

    fn finish(&mut self, last: NextFrame) -> NextFrame {
        if !self.chunks.is_holding() {
            return last;
        }
        self.last = Some(Box::new(last));
        Some(Ok(Frame::data(self.chunks.release())))
    }
}

impl<B> http_body::Body for RedactedBody<B>
where
    B: http_body::Body<Data = Bytes, Error: Into<BoxError>> + Unpin,
{
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<NextFrame> {
        let this = self.get_mut();
        if let Some(last) = this.last.take() {
            return Poll::Ready(*last);
        }
        loop {
            let mut frame = match Pin::new(&mut this.body).poll_frame(context) {
                Poll::Pending => return this.poll_delay(context).map(|chunk| Some(Ok(Frame::data(chunk)))),
                Poll::Ready(None) => return Poll::Ready(this.finish(None)),
                Poll::Ready(Some(Err(error))) => return Poll::Ready(Some(Err(error.into()))),
                Poll::Ready(Some(Ok(frame))) => frame,
            };
            let texts = this.identity.confidential_texts();
            if let Some(trailers) = frame.trailers_mut() {
                let mut redactor = Redactor::of(Some(texts));
                redactor.redact_headers(trailers);
                redactor.log(String::new);
                return Poll::Ready(this.finish(Some(Ok(frame))));
            }
            let chunk = this.chunks.redact(texts, frame.into_data().unwrap_or_default());
            if !chunk.is_empty() {
                this.delay = None;
                return Poll::Ready(Some(Ok(Frame::data(chunk))));
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream() && !self.chunks.is_holding() && self.last.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        if self.identity.confidential_texts().is_empty() {
            self.body.size_hint()
        } else {
            SizeHint::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: &str = "duplicate key value violates unique constraint \"users_näme\"";

    fn redacted<'a>(message: &str, chunks: impl IntoIterator<Item = &'a [u8]>) -> String {
        let texts = ConfidentialTexts::default();
        texts.add(message);
        let mut redactor = ChunkRedactor::default();
        let mut output = Vec::new();
        for chunk in chunks {
            output.extend(redactor.redact(&texts, Bytes::copy_from_slice(chunk)));
        }
        output.extend(redactor.release());
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn a_message_is_replaced_wherever_the_writes_end() {
        let long = format!("{MESSAGE}:{}", " a secret".repeat(200));
        let in_lines = format!("{MESSAGE}\nwith a second line");
        for message in [MESSAGE, &long, &in_lines] {
            let stream = format!("[\"due\",{message:?},{message:?},\"dup\"]\nend");
            let expected = format!("[\"due\",\"{REPLACEMENT}\",\"{REPLACEMENT}\",\"dup\"]\nend");
            for size in 1..80 {
                assert_eq!(redacted(message, stream.as_bytes().chunks(size)), expected, "{size}");
            }
            for at in 0..stream.len().min(400) {
                let (first, second) = stream.as_bytes().split_at(at);
                assert_eq!(redacted(message, [first, second]), expected, "{at}");
            }
        }
        let each_line = format!("{REPLACEMENT}\n{REPLACEMENT}");
        assert_eq!(redacted(&in_lines, in_lines.as_bytes().chunks(1)), each_line);
        assert_eq!(redacted(MESSAGE, [&b"a dup"[..]]), "a dup");
    }

    #[test]
    fn a_chunk_is_not_copied_unless_there_is_a_message() {
        let chunk = Bytes::from(MESSAGE);
        let passed = ChunkRedactor::default().redact(&ConfidentialTexts::default(), chunk.clone());
        assert_eq!(passed.as_ptr(), chunk.as_ptr());
    }
}
