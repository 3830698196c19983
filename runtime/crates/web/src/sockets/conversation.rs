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
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::error::ProtocolError;
use tokio_tungstenite::tungstenite::protocol::{Role as Side, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error, Message};

use super::Socket;
use super::hub::{Queued, Seat, closing};
use crate::access::{Lapse, LoginWatch};
use crate::answers::{self, Fault, Withholding};
use crate::binding::Content;
use crate::exchange::{Draft, Role, Turn, Visit};
use crate::security::Requester;
use crate::settings::limit;
use wasmboot_core::context::{Call, Caller, until};
use wasmboot_core::plan::web::SocketEvent;
use wasmboot_sandbox::{Type, ValueRef};

type Stream = WebSocketStream<TokioIo<Upgraded>>;

const GOING_AWAY: u16 = 1001;
const PROTOCOL_ERROR: u16 = 1002;
const NO_CODE: u16 = 1005;
const BROKEN: u16 = 1006;
const POLICY: u16 = 1008;
const BAD_DATA: u16 = 1007;
const TOO_SLOW: u16 = 1008;
const TOO_LARGE: u16 = 1009;
const INTERNAL_ERROR: u16 = 1011;
const TRY_LATER: u16 = 1013;
/// How long the other side has to answer a close.
const FAREWELL: Duration = Duration::from_secs(1);
/// How long it may go on sending a message that has been refused.
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Conversation {
    pub socket: Arc<Socket>,
    pub visit: Visit,
    pub variables: Vec<String>,
    pub id: u64,
    pub login: Option<Arc<LoginWatch>>,
}

fn after(patience: Option<Duration>) -> Option<Instant> {
    Instant::now().checked_add(patience?)
}

impl Conversation {
    /// Calls the event's function, if there is one, and sends back what it returns.
    pub async fn handle(&self, visit: &Visit, event: SocketEvent, data: Option<Bytes>) -> Result<Draft, Fault> {
        let Some(handler) = &self.socket.0[event as usize] else {
            return Ok(Draft::default());
        };
        let arguments =
            handler
                .parameters
                .bind(visit, &self.variables, &data.map_or(Content::Absent, Content::Bytes))?;
        let (turn, caller) = Turn::begin(visit, &handler.target, Role::Socket(self.id), None);
        let results = Call::new(handler.target.bean()?, handler.target.function, arguments, caller)
            .run()
            .await;
        visit.caller.stop_awaiting();
        let (results, draft) = (results?, std::mem::take(&mut turn.state().draft));
        let reply = match handler
            .returns
            .unless_err(&results, draft.status)?
            .and_then(ValueRef::present)
        {
            Some(text) if text.shape.ty == Type::String => Message::text(text.text()),
            Some(bytes) if bytes.shape.is_bytes() => Message::binary(bytes.bytes().to_vec()),
            Some(other) => Message::text(answers::to_json(&other).map_err(Fault::internal)?),
            None => return Ok(draft),
        };
        let reply = Withholding::cleaned(&visit.caller, reply, Withholding::clean_socket_message);
        let hub = &visit.exchange.site.hub;
        hub.check(&reply)
            .map_err(|reason| Fault::internal(format!("{} cannot reply: {reason}", handler.target)))?;
        _ = hub.send(self.id, reply);
        Ok(draft)
    }

    fn close_for(&self, lapse: Lapse) -> (u16, String) {
        match lapse {
            Lapse::Ended(reason) => (POLICY, reason.to_owned()),
            Lapse::Unknown(fault) => {
                answers::log(&self.visit, &fault);
                (TRY_LATER, String::new())
            }
        }
    }

    /// Gives the close that a failure calls for.
    async fn handle_alone(&self, event: SocketEvent, data: Bytes) -> Option<(u16, String)> {
        let visit = Visit {
            caller: Caller::default().fork(self.visit.caller.attachments()),
            ..self.visit.clone()
        };
        if event == SocketEvent::Message
            && let Some(login) = &self.login
            && let Err(lapse) = login.check_fully().await
        {
            return Some(self.close_for(lapse));
        }
        visit.exchange.doubt_session().await;
        let mut outcome = self.handle(&visit, event, Some(data)).await;
        if let Some(requester) = visit.caller.attached::<Requester>() {
            requester.begin_anew();
            if let Some(refusal) = requester.take_refusal() {
                outcome = Err(refusal.into());
            }
        }
        let outcome = visit
            .exchange
            .save_session()
            .await
            .map_err(Fault::overloaded)
            .and(outcome);
        visit.caller.clone().finish().await;
        visit.exchange.release();
        let mut fault = outcome.err()?;
        fault.withhold_database_messages(&visit);
        if matches!(&fault.0.cause, Some(answers::Cause::Failure(failure)) if failure.is_denial()) {
            return Some((POLICY, "you lack the role for this".to_owned()));
        }
        answers::log(&visit, &fault);
        let flaw = fault
            .0
            .flaws
            .first()
            .map(|flaw| format!("{} {}", flaw.field, flaw.message).trim_start().to_owned());
        Some(match fault.0.status {
            StatusCode::SERVICE_UNAVAILABLE => (TRY_LATER, String::new()),
            status if status.is_client_error() => (BAD_DATA, flaw.unwrap_or(fault.0.detail)),
            _ => (INTERNAL_ERROR, format!("request {}", visit.exchange.id)),
        })
    }

    pub async fn run(self, upgrade: OnUpgrade, seat: Seat, messages: mpsc::Receiver<Queued>) {
        let site = self.visit.exchange.site.clone();
        let mut code = BROKEN;
        if let Ok(upgraded) = upgrade.await {
            let most = Some(usize::try_from(site.settings.websocket.message_size.0).unwrap_or(usize::MAX));
            let config = WebSocketConfig::default()
                .read_buffer_size(4 << 10)
                .max_message_size(most)
                .max_frame_size(most);
            let (mut sink, mut stream) =
                WebSocketStream::from_raw_socket(TokioIo::new(upgraded), Side::Server, Some(config))
                    .await
                    .split();
            let (written, has_written) = tokio::sync::oneshot::channel::<u16>();
            let (has_read, read) = tokio::sync::oneshot::channel();
            let writing = async { written.send(self.write(&mut sink, messages, &seat, read).await) };
            let reading = async { (self.read(&mut stream, has_written).await, drop(has_read)) };
            (_, (code, ())) = tokio::join!(writing, reading);
            // No more frames are read after these. Input that is left over would reset the connection, and the client
            // would never learn the code.
            if [PROTOCOL_ERROR, BAD_DATA, TOO_LARGE].contains(&code)
                && let Ok(mut whole) = sink.reunite(stream)
            {
                let discarding = async {
                    whole.get_mut().shutdown().await?;
                    tokio::io::copy(whole.get_mut(), &mut tokio::io::sink()).await
                };
                until(after(Some(LINGER)), discarding).await;
            }
        }
        drop(seat);
        self.handle_alone(SocketEvent::Close, code.to_string().into()).await;
        site.socket_scope.end(&self.id.to_string()).await;
    }

    /// Gives the code that the socket ends with. A call is never cut short.
    async fn read(
        &self,
        stream: &mut SplitStream<Stream>,
        mut has_written: tokio::sync::oneshot::Receiver<u16>,
    ) -> u16 {
        let (exchange, mut own_code) = (&self.visit.exchange, None);
        while own_code.is_none() {
            let next = tokio::select! {
                biased;
                code = &mut has_written => {
                    until(after(Some(FAREWELL)), async { while let Some(Ok(_)) = stream.next().await {} }).await;
                    return code.unwrap_or(BROKEN);
                }
                next = until(after(limit(exchange.limits().idle_timeout)), stream.next()) => next,
            };
            own_code = match next.flatten() {
                Some(Ok(Message::Close(frame))) => return frame.map_or(NO_CODE, |frame| frame.code.into()),
                Some(Ok(message)) if message.is_text() || message.is_binary() => {
                    self.handle_alone(SocketEvent::Message, message.into_data()).await
                }
                Some(Ok(_)) => None,
                Some(Err(Error::Capacity(_))) => Some((TOO_LARGE, "the message is too large".to_owned())),
                Some(Err(Error::Utf8(_))) => Some((BAD_DATA, "the text is not UTF-8".to_owned())),
                Some(Err(Error::Protocol(error))) if error != ProtocolError::ResetWithoutClosingHandshake => {
                    Some((PROTOCOL_ERROR, String::new()))
                }
                _ => return BROKEN,
            };
        }
        let (code, reason) = own_code.unwrap_or_default();
        exchange.site.hub.close(self.id, code, &reason);
        _ = has_written.await;
        until(after(Some(FAREWELL)), async {
            while let Some(Ok(_)) = stream.next().await {}
        })
        .await;
        code
    }

    fn closing_for(&self, lapse: Lapse) -> Message {
        let (code, reason) = self.close_for(lapse);
        closing(code, &reason)
    }

    /// Waits until it is time to check the login, if there is one.
    async fn login_at(&self, time: Option<Instant>) -> Option<&Arc<LoginWatch>> {
        tokio::time::sleep_until(time?).await;
        self.login.as_ref()
    }

    /// Gives the code that it closed with. Pings keep a quiet client from counting as idle.
    async fn write(
        &self,
        sink: &mut SplitSink<Stream, Message>,
        mut messages: mpsc::Receiver<Queued>,
        seat: &Seat,
        mut read: tokio::sync::oneshot::Receiver<()>,
    ) -> u16 {
        let (site, limits) = (&self.visit.exchange.site, self.visit.exchange.limits());
        let period = limit(limits.idle_timeout)
            .map_or(Duration::MAX, |idle| idle / 3)
            .min(Duration::from_secs(30));
        let mut pings = tokio::time::interval_at(Instant::now() + period, period.max(Duration::from_millis(1)));
        let mut next_check = self.login.as_ref().map(|login| login.next_check());
        // How many of the waiting messages were queued before the latest check of the login.
        let mut cleared = 0;
        loop {
            let message = tokio::select! {
                biased;
                _ = &mut read => break,
                () = seat.overflow.notified() => closing(TOO_SLOW, "too many messages are waiting"),
                _ = pings.tick() => Message::Ping(Bytes::new()),
                Some((message, _)) = messages.recv() => match &self.login {
                    Some(_) if cleared > 0 => {
                        cleared -= 1;
                        message
                    }
                    Some(login) if !message.is_close() => {
                        cleared = messages.len();
                        login.check().await.map_or_else(|lapse| self.closing_for(lapse), |()| message)
                    }
                    _ => message,
                },
                Some(login) = self.login_at(next_check) => {
                    let outcome = login.check().await;
                    next_check = Some(login.next_check());
                    match outcome {
                        Err(lapse @ Lapse::Ended(_)) => self.closing_for(lapse),
                        _ => continue,
                    }
                }
                () = site.draining() => closing(GOING_AWAY, "the server is closing"),
            };
            let code = if let Message::Close(Some(frame)) = &message {
                Some(frame.code.into())
            } else {
                None
            };
            match (
                until(after(limit(limits.stall_timeout)), sink.send(message)).await,
                code,
            ) {
                (Some(Ok(())), None) => {}
                (_, code) => return code.unwrap_or(BROKEN),
            }
        }
        until(after(Some(FAREWELL)), sink.close()).await;
        BROKEN
    }
}
