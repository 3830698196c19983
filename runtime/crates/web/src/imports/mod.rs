//! Implements the imports of `wasmboot:web`, and the `handler` that a WASI 0.3 filter passes requests to.

mod chain;
mod request;
mod response;
mod session;
mod websockets;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::exchange::cookies::CookieError;
use crate::exchange::{HandlerCall, HeaderError, StreamError};
use crate::interfaces::{HANDLER_0_3, REQUEST, RESPONSE, SESSION, WEBSOCKETS};
use crate::responses::HttpError;
use crate::sessions::SessionError;
use crate::sockets::{Hub, SendError};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_core::context::{Caller, HostCall, HostInterface};
use wasmboot_sandbox::{Signature, ValueError, ValueRef, Values, ValuesBuilder};

pub(crate) struct WebImports {
    pub hub: Arc<Hub>,
}

/// Why an import fails. The guest gets the text as the function's error, or is trapped if the function cannot return one.
#[derive(Debug, thiserror::Error)]
enum ImportError {
    #[error("this call is not part of a request")]
    NoRequest,
    #[error("only a filter can do that, while it filters")]
    NotAFilter,
    #[error(transparent)]
    Header(#[from] HeaderError),
    #[error(transparent)]
    Cookie(#[from] CookieError),
    #[error(transparent)]
    Stream(#[from] StreamError),
    #[error(transparent)]
    Session(#[from] SessionError),
    #[error(transparent)]
    Socket(#[from] SendError),
    #[error(transparent)]
    Value(#[from] ValueError),
    #[error(transparent)]
    Arguments(#[from] serde_json::Error),
    /// A reason that only one function has.
    #[error("{0}")]
    Other(String),
}

impl ImportError {
    fn other(reason: impl Into<String>) -> Self {
        Self::Other(reason.into())
    }
}

impl From<HttpError> for ImportError {
    fn from(error: HttpError) -> Self {
        Self::Other(error.reason())
    }
}

type ImportResult<T = Values> = Result<T, ImportError>;

/// One call of an import. Arguments and results are converted through JSON, except for bytes.
struct ImportCall<'a> {
    name: &'a str,
    signature: &'a Signature,
    caller: Caller,
    /// The lock makes the call `Sync`, which values are not, since they may hold handles.
    arguments: Mutex<Values>,
}

#[async_trait]
impl HostInterface for WebImports {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        Ok(self.dispatch(call).await?)
    }
}

impl WebImports {
    async fn dispatch(&self, call: HostCall<'_>) -> ImportResult {
        let interface = call.interface;
        if interface == HANDLER_0_3 {
            return chain::handle(call).await;
        }
        let import = ImportCall {
            name: call.name,
            signature: call.signature,
            caller: call.caller,
            arguments: Mutex::new(call.arguments),
        };
        match interface {
            REQUEST => request::call(&import).await,
            RESPONSE => response::call(&import).await,
            SESSION => session::call(&import),
            WEBSOCKETS => websockets::call(&import, &self.hub),
            _ => import.return_result(chain::proceed(&import).await),
        }
    }
}

impl ImportCall<'_> {
    fn handler(&self) -> ImportResult<&HandlerCall> {
        self.caller.get().ok_or(ImportError::NoRequest)
    }

    fn filter(&self) -> ImportResult<&HandlerCall> {
        HandlerCall::calling_filter(&self.caller).ok_or(ImportError::NotAFilter)
    }

    /// `T` is a tuple of the function's parameters.
    fn arguments<T: DeserializeOwned>(&self) -> ImportResult<T> {
        let json = self.arguments.lock().to_json(&self.signature.params)?;
        Ok(serde_json::from_value(json.into())?)
    }

    /// Returns the only argument, which is a string.
    fn text_argument(&self) -> ImportResult<String> {
        self.arguments().map(|(text,)| text)
    }

    /// Returns the first argument, which is a list of bytes.
    fn bytes_argument(&self) -> Bytes {
        self.with_arguments(|arguments| Bytes::copy_from_slice(arguments[0].bytes()))
    }

    fn with_arguments<T>(&self, read: impl FnOnce(&[ValueRef<'_>]) -> T) -> T {
        let [shape, _] = self.signature.shapes();
        let arguments = self.arguments.lock();
        let fields: Vec<_> = arguments.view(shape).fields().map(|(_, value)| value).collect();
        read(&fields)
    }

    /// The value is ignored if the function has no result.
    fn return_value(&self, value: impl Serialize) -> ImportResult {
        let types = self.signature.results();
        Ok(Values::from_json(types, &[json!(value)][..types.len()])?)
    }

    /// Returns to a function whose result is a `result<T, string>`.
    fn return_result(&self, result: ImportResult<impl Serialize>) -> ImportResult {
        self.return_value(match result {
            Ok(value) => json!({ "ok": value }),
            Err(error) => json!({ "err": error.to_string() }),
        })
    }

    /// Returns to a function whose result is a `result<list<u8>, string>`.
    fn return_bytes(&self, result: ImportResult<impl AsRef<[u8]>>) -> ImportResult {
        let bytes = match result {
            Ok(bytes) => bytes,
            Err(error) => return self.return_result(Err::<(), _>(error)),
        };
        let [_, shape] = self.signature.shapes();
        let mut builder = ValuesBuilder::new(shape, usize::MAX);
        let payload = builder.put_case(shape, 0, 0);
        if payload.is_none_or(|(_, offset)| builder.put_bytes(offset, bytes.as_ref()).is_err()) {
            return Err(ImportError::other("there are too many bytes to return"));
        }
        Ok(builder.finish())
    }
}
