//! Answers the imports of `wasmboot:web`, and the `handler` that a WASI 0.3 middleware passes requests to.

mod request;
mod response;

use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::answers::Withholding;
use super::exchange::{Role, Turn};
use super::sockets::Hub;
use super::{csrf, filters, stock};
use wasmboot_core::context::{Caller, Extensions, HostCall, HostInterface, lock};
use wasmboot_core::plan::interfaces::{CHAIN, HANDLER_0_3, REQUEST, RESPONSE, SESSION, WEBSOCKETS};
use wasmboot_sandbox::{Builder, Signature, ValueRef, Values};

struct Imports(Arc<Hub>);

pub(super) fn add_to(extensions: &mut Extensions, hub: Arc<Hub>) {
    let imports: Arc<dyn HostInterface> = Arc::new(Imports(hub));
    extensions
        .host_interfaces
        .extend([REQUEST, RESPONSE, SESSION, WEBSOCKETS, CHAIN, HANDLER_0_3].map(|name| (name, imports.clone())));
}

/// A call of one of these imports. Bytes bypass the JSON form that all else goes through.
struct Import<'a> {
    name: &'a str,
    signature: &'a Signature,
    caller: Caller,
    /// Values may hold handles, which cannot be shared between threads.
    arguments: Mutex<Values>,
}

/// The results of an import. An error is one that its type has no room for.
type Answer = Result<Values, String>;

#[async_trait]
impl HostInterface for Imports {
    async fn call(&self, call: HostCall<'_>) -> Answer {
        if call.interface == HANDLER_0_3 {
            return stock::pass_on(call).await;
        }
        let HostCall {
            interface,
            name,
            signature,
            arguments,
            caller,
        } = call;
        let import = Import {
            name,
            signature,
            caller,
            arguments: Mutex::new(arguments),
        };
        match interface {
            REQUEST => request::answer(&import).await,
            RESPONSE => response::answer(&import).await,
            SESSION => session(&import),
            WEBSOCKETS => sockets(&import, &self.0),
            _ => import.outcome(async { filters::proceed(import.filter()?, &import.caller).await }.await),
        }
    }
}

impl Import<'_> {
    fn turn(&self) -> Result<&Turn, String> {
        self.caller
            .attached()
            .ok_or_else(|| "this call is not part of a request".to_owned())
    }

    /// The beans that a filter calls cannot pass the request on in its place, or change it.
    fn filter(&self) -> Result<&Turn, String> {
        let is_own = |turn: &&Turn| {
            matches!(turn.role, Role::Filter(_)) && self.caller.bean().is_some_and(|bean| *bean.name() == *turn.bean)
        };
        self.turn()
            .ok()
            .filter(is_own)
            .ok_or_else(|| "only a filter can do that, while it filters".to_owned())
    }

    fn arguments<T: DeserializeOwned>(&self) -> Result<T, String> {
        serde_json::from_value(lock(&self.arguments).to_json(&self.signature.params)?.into())
            .map_err(|error| error.to_string())
    }

    fn with_arguments<T>(&self, read: impl FnOnce(&[ValueRef<'_>]) -> T) -> T {
        let [shape, _] = self.signature.shapes();
        let arguments = lock(&self.arguments);
        read(&Vec::from_iter(arguments.view(shape).fields().map(|(_, value)| value)))
    }

    fn bytes(&self) -> bytes::Bytes {
        self.with_arguments(|arguments| bytes::Bytes::copy_from_slice(arguments[0].bytes()))
    }

    fn value(&self, value: impl Serialize) -> Answer {
        let types = self.signature.results();
        Values::from_json(types, &[json!(value)][..types.len()]).map_err(|error| error.to_string())
    }

    fn outcome(&self, outcome: Result<impl Serialize, String>) -> Answer {
        self.value(outcome.map_or_else(|error| json!({ "err": error }), |value| json!({ "ok": value })))
    }

    fn bytes_outcome(&self, outcome: Result<impl AsRef<[u8]>, String>) -> Answer {
        let (bytes, shape) = match outcome {
            Ok(bytes) => (bytes, &self.signature.shapes()[1]),
            Err(error) => return self.outcome(Err::<(), _>(error)),
        };
        let mut builder = Builder::new(shape, usize::MAX);
        let put = builder
            .put_case(shape, 0, 0)
            .map(|(_, at)| builder.put_bytes(at, bytes.as_ref()));
        put.and_then(Result::ok).ok_or("the bytes are too many")?;
        Ok(builder.finish())
    }
}

fn session(import: &Import<'_>) -> Answer {
    let exchange = import.turn().map(|turn| &*turn.exchange);
    if let (Ok(exchange), "get") = (&exchange, import.name) {
        exchange.need_session()?;
    }
    match import.name {
        "get" => {
            let (name,): (String,) = import.arguments()?;
            import.value(exchange.ok().and_then(|exchange| exchange.session()?.get(&name)))
        }
        "set" => {
            let (name, value): (String, Option<String>) = import.arguments()?;
            import.outcome(exchange.and_then(|exchange| match value {
                Some(value) => exchange.make_session()?.set(name, value),
                None => {
                    exchange.session().inspect(|session| session.remove(&name));
                    exchange.need_session()
                }
            }))
        }
        "flash" => {
            let (name, mut message) = import.arguments()?;
            let mut withholding = Withholding::new(&import.caller);
            withholding.clean_text(&mut message);
            withholding.log(String::new);
            import.outcome(exchange.and_then(|exchange| exchange.make_session()?.flash(name, message)))
        }
        "renew" => {
            import.outcome(exchange.and_then(|exchange| exchange.renew_session().and_then(|()| csrf::renew(exchange))))
        }
        _ => import.value(exchange.map(super::exchange::Exchange::end_session).ok()),
    }
}

fn sockets(import: &Import<'_>, hub: &Hub) -> Answer {
    use tokio_tungstenite::tungstenite::Message;
    let message = |value: ValueRef<'_>| {
        let message = match value.case() {
            ("text", Some(text)) => Message::text(text.text()),
            (_, bytes) => Message::binary(bytes.map(ValueRef::bytes).unwrap_or_default().to_vec()),
        };
        Withholding::cleaned(&import.caller, message, Withholding::clean_socket_message)
    };
    import.with_arguments(|arguments| match (import.name, arguments) {
        ("send", [socket, value]) => import.outcome(hub.send(socket.integer() as u64, message(*value))),
        ("broadcast", [path, value]) => import.outcome(hub.broadcast(path.text(), &message(*value))),
        ("close", [socket, code, reason]) => {
            let reason = Withholding::cleaned(&import.caller, reason.text().to_owned(), Withholding::clean_text);
            hub.close(socket.integer() as u64, code.integer() as u16, &reason);
            import.value(())
        }
        _ => import.value(super::sockets::current(&import.caller)),
    })
}
