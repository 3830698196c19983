//! Moves requests and responses of `wasi:http` 0.3 between stores, as the types of the `http` crate.

use std::any::Any;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{Request, Response};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use wasmtime::component::{ResourceAny, ResourceType, Val};
use wasmtime::{Result, StoreContextMut, format_err};
use wasmtime_wasi_http::{Error, WasiBody, WasiHttpView, p3};

use super::movable::{Movable, MovedResource};
use crate::state::State;
use crate::values::Handle;
use crate::{ConcurrentInstance, Shape, Values};

struct Message<T>(T);

impl Movable for Message<Request<WasiBody>> {
    fn put(self: Box<Self>, store: &mut StoreContextMut<'_, State>) -> Result<Val> {
        let (request, _) = p3::Request::from_http(store.data_mut().http().hooks, self.0);
        Box::new(MovedResource(request)).put(store)
    }
}

impl Movable for Message<Response<WasiBody>> {
    fn put(self: Box<Self>, store: &mut StoreContextMut<'_, State>) -> Result<Val> {
        let (response, _) = p3::Response::from_http(store.data_mut().http().hooks, self.0);
        Box::new(MovedResource(response)).put(store)
    }
}

pub(super) fn take_message(
    store: &mut StoreContextMut<'_, State>,
    resource: ResourceAny,
) -> Result<Option<Box<dyn Movable>>> {
    let writer = store.data().concurrent_instance();
    let sent = std::future::ready(Ok(()));
    let with_writer = |body| GuestBody { body, writer }.boxed_unsync();
    if resource.ty() == ResourceType::host::<p3::Request>() {
        let entry = resource.try_into_resource::<p3::Request>(&mut *store)?;
        let request = store.data_mut().table.delete(entry)?.into_http(&mut *store, sent);
        let (request, _) = request.map_err(|error| format_err!("it passed on a request that is not valid: {error}"))?;
        return Ok(Some(Box::new(Message(request.map(with_writer)))));
    }
    if resource.ty() == ResourceType::host::<p3::Response>() {
        let entry = resource.try_into_resource::<p3::Response>(&mut *store)?;
        let response = store.data_mut().table.delete(entry)?.into_http(&mut *store, sent)?;
        return Ok(Some(Box::new(Message(response.map(with_writer)))));
    }
    Ok(None)
}

/// A body with the instance that writes it, which must stay alive until the body ends.
struct GuestBody {
    body: WasiBody,
    writer: Option<ConcurrentInstance>,
}

impl Body for GuestBody {
    type Data = Bytes;
    type Error = Error;

    /// A body that a trap cuts short must not look complete.
    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        let is_truncated = frame.is_none() && self.writer.take().is_some_and(|writer| writer.has_stopped());
        Poll::Ready(if is_truncated {
            Some(Err(Error::HttpResponseIncomplete))
        } else {
            frame
        })
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Values {
    /// Creates the arguments of `wasi:http/handler#handle`.
    pub fn from_request(request: Request<WasiBody>) -> Self {
        Self::from_handles(vec![Handle::Moved(Box::new(Message(request)))])
    }

    /// Creates the result of `handle`, which has this shape. An image of zeroes means `ok` with the first handle.
    pub fn from_response(response: Response<WasiBody>, shape: &Shape) -> Self {
        Self::from_handles(vec![Handle::Moved(Box::new(Message(response)))]).padded(shape.size)
    }

    /// Returns the request or the response among the values.
    pub fn into_message<T: 'static>(self) -> Option<T> {
        let moved: Box<dyn Any> = self.into_moved()?;
        moved.downcast::<Message<T>>().ok().map(|message| message.0)
    }
}
