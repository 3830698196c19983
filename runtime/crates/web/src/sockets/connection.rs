//! One open WebSocket. Its messages are handled one after the other, each as an invocation of its own.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use http::StatusCode;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::hub::{Membership, QueuedMessage, close_message};
use super::{SendError, SocketEndpoint};
use crate::access_control::{AccessWatch, WatchError};
use crate::binding::Content;
use crate::exchange::{CallKind, HandlerCall, RequestContext, ResponseDraft};
use crate::responses::{Cause, HttpError, Redactor, log_error, to_json};
use crate::settings::SocketEvent;
use crate::settings::{deadline_after, nonzero};
use wasmboot_core::context::{Call, until};
use wasmboot_sandbox::{Type, ValueRef};

type Stream = WebSocketStream<TokioIo<Upgraded>>;

// These are the close codes of RFC 6455 and its registry.
const GOING_AWAY: u16 = 1001;
const PROTOCOL_ERROR: u16 = 1002;
const NO_STATUS: u16 = 1005;
const ABNORMAL_CLOSURE: u16 = 1006;
const INVALID_DATA: u16 = 1007;
const POLICY_VIOLATION: u16 = 1008;
const MESSAGE_TOO_BIG: u16 = 1009;
const INTERNAL_ERROR: u16 = 1011;
const TRY_AGAIN_LATER: u16 = 1013;

/// How long the client has to answer a close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the client may go on sending a message that has been refused.
const LINGER: Duration = Duration::from_secs(5);
const MAX_PING_PERIOD: Duration = Duration::from_secs(30);

pub(super) struct SocketConnection {
    pub endpoint: Arc<SocketEndpoint>,
    /// The handshake's request.
    pub request: RequestContext,
    /// The values of the path's variables.
    pub variables: Vec<String>,
    pub id: u64,
    pub watch: Option<Arc<dyn AccessWatch>>,
}

/// Why the server closes a socket.
struct Close {
    code: u16,
    reason: String,
}

impl Close {
    fn new(code: u16, reason: impl Into<String>) -> Self {
        let reason = reason.into();
        Self { code, reason }
    }

    fn into_message(self) -> Message {
        close_message(self.code, &self.reason)
    }
}

impl SocketConnection {
    /// Calls the event's function, if there is one, and sends its result to the client.
    pub async fn call_handler(
        &self,
        request: &RequestContext,
        event: SocketEvent,
        payload: Option<Bytes>,
    ) -> Result<ResponseDraft, HttpError> {
        let Some(handler) = self.endpoint.handler(event) else {
            return Ok(ResponseDraft::default());
        };
        let target = &handler.target;
        let policy = request.exchange.policy();
        let content = payload.map_or(Content::Absent, Content::Bytes);
        let arguments = handler.parameters.bind(request, &self.variables, &content)?;
        drop(content);
        let (handler_call, caller) = HandlerCall::begin(request, CallKind::Socket(self.id));
        let results = Call::new(target.bean()?, target.function, arguments, caller)
            .run()
            .await;
        request.caller.stop_awaiting();
        let results = results?;
        let draft = std::mem::take(handler_call.state().draft());
        let reply = match handler
            .returns
            .ok_value(&results, draft.status, policy)?
            .and_then(ValueRef::present)
        {
            Some(text) if text.shape.ty == Type::String => Message::text(text.text()),
            Some(bytes) if bytes.shape.is_bytes() => Message::binary(bytes.bytes().to_vec()),
            Some(other) => Message::text(to_json(&other, policy).map_err(HttpError::internal)?),
            None => return Ok(draft),
        };
        let reply = Redactor::apply(&request.caller, reply, Redactor::redact_socket_message);
        match request.exchange.site.sockets.hub.send(self.id, reply) {
            Ok(()) | Err(SendError::Closed) => Ok(draft),
            Err(error) => Err(HttpError::internal(format!("{target} cannot reply: {error}"))),
        }
    }

    /// Handles a message or the close as a request of its own. An error says how to close the socket.
    async fn handle_event(&self, event: SocketEvent, payload: Bytes) -> Result<(), Close> {
        if event == SocketEvent::Message
            && let Some(watch) = self.watch.clone()
        {
            watch.check_fully().await.map_err(|error| self.close_for_watch(error))?;
        }
        let request = self.request.with_caller(self.request.caller.renewed());
        let exchange = &request.exchange;
        exchange.reload_session().await;
        let mut outcome = self.call_handler(&request, event, Some(payload)).await.map(drop);
        exchange.site.access.end_message(&request);
        if let Some(refusal) = exchange.site.access.take_refusal(&request) {
            outcome = Err(refusal);
        }
        if let Err(error) = exchange.save_session().await {
            outcome = Err(HttpError::overloaded(error));
        }
        request.caller.clone().finish().await;
        exchange.release_memory();
        outcome.map_err(|error| close_for_error(&request, error))
    }

    fn close_for_watch(&self, error: WatchError) -> Close {
        match error {
            WatchError::Revoked(reason) => Close::new(POLICY_VIOLATION, reason),
            WatchError::Unavailable(error) => {
                log_error(&self.request, &error);
                Close::new(TRY_AGAIN_LATER, "")
            }
        }
    }

    /// Serves the socket until it closes, calls the function for the close, and ends the socket's scope.
    pub async fn run(self, upgrade: OnUpgrade, membership: Membership, messages: mpsc::Receiver<QueuedMessage>) {
        let code = match upgrade.await {
            Ok(upgraded) => self.exchange_messages(upgraded, &membership, messages).await,
            Err(_) => ABNORMAL_CLOSURE,
        };
        drop(membership);
        _ = self.handle_event(SocketEvent::Close, code.to_string().into()).await;
        self.request.exchange.site.sockets.scope.end(&self.id.to_string()).await;
    }

    /// Returns the code that the socket has closed with.
    async fn exchange_messages(
        &self,
        upgraded: Upgraded,
        membership: &Membership,
        messages: mpsc::Receiver<QueuedMessage>,
    ) -> u16 {
        let max_size = self.request.exchange.settings().websocket.message_size;
        let max_size = Some(usize::try_from(max_size.0).unwrap_or(usize::MAX));
        let config = WebSocketConfig::default()
            .read_buffer_size(4 << 10)
            .max_message_size(max_size)
            .max_frame_size(max_size);
        let socket = WebSocketStream::from_raw_socket(TokioIo::new(upgraded), Role::Server, Some(config)).await;
        let (mut sink, mut stream) = socket.split();
        // Each half tells the other when it has ended.
        let (writer_ends, writer_ended) = oneshot::channel();
        let (reader_ends, reader_ended) = oneshot::channel();
        let writing = async {
            _ = writer_ends.send(self.write(&mut sink, messages, membership, reader_ended).await);
        };
        let reading = async {
            let code = self.read(&mut stream, writer_ended).await;
            drop(reader_ends);
            code
        };
        let ((), code) = tokio::join!(writing, reading);
        // No more frames are read after these errors. Unread input would reset the connection, and the client would never
        // learn the code.
        if [PROTOCOL_ERROR, INVALID_DATA, MESSAGE_TOO_BIG].contains(&code)
            && let Ok(mut socket) = sink.reunite(stream)
        {
            let discard_input = async {
                socket.get_mut().shutdown().await?;
                tokio::io::copy(socket.get_mut(), &mut tokio::io::sink()).await
            };
            _ = timeout(LINGER, discard_input).await;
        }
        code
    }

    /// Returns the code that the socket closes with. It never cuts a handler's call short.
    async fn read(&self, stream: &mut SplitStream<Stream>, mut writer_ended: oneshot::Receiver<u16>) -> u16 {
        let exchange = &self.request.exchange;
        let close = loop {
            let next = tokio::select! {
                biased;
                code = &mut writer_ended => {
                    wait_for_close_reply(stream).await;
                    return code.unwrap_or(ABNORMAL_CLOSURE);
                }
                next = until(deadline_after(exchange.limits().idle_timeout), stream.next()) => next,
            };
            match next.flatten() {
                Some(Ok(Message::Close(frame))) => return frame.map_or(NO_STATUS, |frame| frame.code.into()),
                Some(Ok(message @ (Message::Text(_) | Message::Binary(_)))) => {
                    if let Err(close) = self.handle_event(SocketEvent::Message, message.into_data()).await {
                        break close;
                    }
                }
                Some(Ok(_)) => {}
                Some(Err(Error::Capacity(_))) => break Close::new(MESSAGE_TOO_BIG, "the message is too large"),
                Some(Err(Error::Utf8(_))) => break Close::new(INVALID_DATA, "the text is not UTF-8"),
                Some(Err(Error::Protocol(error))) if error != ProtocolError::ResetWithoutClosingHandshake => {
                    break Close::new(PROTOCOL_ERROR, "");
                }
                _ => return ABNORMAL_CLOSURE,
            }
        };
        exchange.site.sockets.hub.close(self.id, close.code, &close.reason);
        _ = writer_ended.await;
        wait_for_close_reply(stream).await;
        close.code
    }

    /// Waits until `time`, and returns the watch. Returns `None` at once if there is no watch.
    async fn watch_at(&self, time: Option<Instant>) -> Option<&Arc<dyn AccessWatch>> {
        tokio::time::sleep_until(time?).await;
        self.watch.as_ref()
    }

    /// Returns the code that it has closed the socket with. Its pings keep a quiet client from counting as idle.
    async fn write(
        &self,
        sink: &mut SplitSink<Stream, Message>,
        mut messages: mpsc::Receiver<QueuedMessage>,
        membership: &Membership,
        mut reader_ended: oneshot::Receiver<()>,
    ) -> u16 {
        let exchange = &self.request.exchange;
        let limits = exchange.limits();
        let ping_period = nonzero(limits.idle_timeout).map_or(MAX_PING_PERIOD, |idle| (idle / 3).min(MAX_PING_PERIOD));
        let mut pings =
            tokio::time::interval_at(Instant::now() + ping_period, ping_period.max(Duration::from_millis(1)));
        let mut next_check = self.watch.as_ref().map(|watch| watch.next_check());
        // This many of the queued messages were queued before the watch's latest check, and so need no check of their own.
        let mut already_checked = 0;
        loop {
            let message = tokio::select! {
                biased;
                _ = &mut reader_ended => break,
                () = membership.overflow.notified() => close_message(POLICY_VIOLATION, "too many messages are waiting"),
                _ = pings.tick() => Message::Ping(Bytes::new()),
                Some((message, _)) = messages.recv() => match &self.watch {
                    Some(_) if already_checked > 0 => {
                        already_checked -= 1;
                        message
                    }
                    Some(watch) if !message.is_close() => {
                        already_checked = messages.len();
                        match watch.clone().check().await {
                            Ok(()) => message,
                            Err(error) => self.close_for_watch(error).into_message(),
                        }
                    }
                    _ => message,
                },
                Some(watch) = self.watch_at(next_check) => {
                    let outcome = watch.clone().check().await;
                    next_check = Some(watch.next_check());
                    // An outage does not close a socket on which nothing is sent.
                    match outcome {
                        Err(error @ WatchError::Revoked(_)) => self.close_for_watch(error).into_message(),
                        _ => continue,
                    }
                }
                () = exchange.site.load.draining() => close_message(GOING_AWAY, "the server is closing"),
            };
            let close_code = match &message {
                Message::Close(Some(frame)) => Some(frame.code.into()),
                _ => None,
            };
            let sent = until(deadline_after(limits.stall_timeout), sink.send(message)).await;
            if close_code.is_some() || !matches!(sent, Some(Ok(()))) {
                return close_code.unwrap_or(ABNORMAL_CLOSURE);
            }
        }
        _ = timeout(CLOSE_TIMEOUT, sink.close()).await;
        ABNORMAL_CLOSURE
    }
}

async fn wait_for_close_reply(stream: &mut SplitStream<Stream>) {
    _ = timeout(CLOSE_TIMEOUT, async { while let Some(Ok(_)) = stream.next().await {} }).await;
}

fn close_for_error(request: &RequestContext, mut error: HttpError) -> Close {
    error.redact(request);
    if matches!(&error.cause, Some(Cause::Failure(failure)) if failure.is_denial()) {
        return Close::new(POLICY_VIOLATION, "you lack the role for this");
    }
    log_error(request, &error);
    if error.status == StatusCode::SERVICE_UNAVAILABLE {
        return Close::new(TRY_AGAIN_LATER, "");
    }
    if !error.status.is_client_error() {
        return Close::new(INTERNAL_ERROR, format!("request {}", request.exchange.id));
    }
    match error.field_errors.first() {
        Some(field_error) => Close::new(
            INVALID_DATA,
            format!("{} {}", field_error.field, field_error.message).trim_start(),
        ),
        None => Close::new(INVALID_DATA, &error.detail),
    }
}
