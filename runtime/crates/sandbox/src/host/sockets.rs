//! Replaces the parts of `wasi:sockets` for which wasmtime has no hook: name lookups, and a guest's explicit `bind`.

use std::net::IpAddr;
use std::task::{Context, Poll, Waker};
use std::vec;

use futures_util::FutureExt;
use wasmtime::Result;
use wasmtime::component::{Linker, Resource, ResourceType};
use wasmtime_wasi::p2::bindings::sockets::network::{ErrorCode, IpAddress, IpSocketAddress};
use wasmtime_wasi::p2::{self, Pollable};
use wasmtime_wasi::p3::bindings::sockets as p3;
use wasmtime_wasi::runtime::AbortOnDropJoinHandle;

use super::network::LookupError;
use crate::state::State;

/// This must be wasmtime-wasi's version, or these functions would not shadow its own.
const VERSION: &str = "0.2.12";

const MAX_NAME_BYTES: usize = 256;

/// The state of a `resolve-address-stream`.
enum Addresses {
    Pending(AbortOnDropJoinHandle<Result<Vec<IpAddr>, LookupError>>),
    Resolved(Result<vec::IntoIter<IpAddr>, LookupError>),
}

impl Addresses {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<&mut vec::IntoIter<IpAddr>, LookupError>> {
        if let Self::Pending(task) = self {
            *self = Self::Resolved(std::task::ready!(task.poll_unpin(context)).map(Vec::into_iter));
        }
        match self {
            Self::Resolved(resolved) => Poll::Ready(resolved.as_mut().map_err(|reason| *reason)),
            Self::Pending(_) => Poll::Pending,
        }
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Addresses {
    async fn ready(&mut self) {
        std::future::poll_fn(|context| self.poll(context).map(drop)).await;
    }
}

pub(super) fn add_to_linker(linker: &mut Linker<State>) -> Result<()> {
    // A client needs no port of its choice, and a bean with no grant could use up all of the machine's.
    linker.instance(&format!("wasi:sockets/tcp@{VERSION}"))?.func_wrap(
        "[method]tcp-socket.start-bind",
        |store, _: (Resource<p2::TcpSocket>, Resource<p2::Network>, IpSocketAddress)| {
            store.data().network.deny_listening();
            Ok((Err::<(), _>(ErrorCode::AccessDenied),))
        },
    )?;

    let mut lookup = linker.instance(&format!("wasi:sockets/ip-name-lookup@{VERSION}"))?;
    lookup.resource(
        "resolve-address-stream",
        ResourceType::host::<Addresses>(),
        |mut store, entry| {
            store.data_mut().table().delete(Resource::<Addresses>::new_own(entry))?;
            Ok(())
        },
    )?;
    lookup.func_wrap(
        "resolve-addresses",
        |mut store, (_, name): (Resource<p2::Network>, String)| {
            let state = store.data_mut();
            // An overlong name is replaced by an invalid short one, since the task would hold it without any charge.
            let name = if name.len() > MAX_NAME_BYTES {
                String::new()
            } else {
                name
            };
            let task = state.policy.spawn(state.network.clone().look_up(name)).into();
            Ok((Ok::<_, ErrorCode>(state.table().push(Addresses::Pending(task))?),))
        },
    )?;
    lookup.func_wrap(
        "[method]resolve-address-stream.resolve-next-address",
        |mut store, (addresses,): (Resource<Addresses>,)| {
            let addresses = store.data_mut().table.get_mut(&addresses)?;
            Ok((match addresses.poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => Err(ErrorCode::WouldBlock),
                Poll::Ready(Ok(rest)) => Ok(rest.next().map(IpAddress::from)),
                Poll::Ready(Err(LookupError::Invalid)) => Err(ErrorCode::InvalidArgument),
                Poll::Ready(Err(LookupError::Denied)) => Err(ErrorCode::AccessDenied),
                Poll::Ready(Err(LookupError::Unknown)) => Err(ErrorCode::NameUnresolvable),
            },))
        },
    )?;
    lookup.func_wrap(
        "[method]resolve-address-stream.subscribe",
        |mut store, (addresses,): (Resource<Addresses>,)| Ok((p2::subscribe(store.data_mut().table(), addresses)?,)),
    )
}

pub(super) fn add_wasi_0_3_to_linker(linker: &mut Linker<State>) -> Result<()> {
    use p3::ip_name_lookup::ErrorCode;
    linker.instance("wasi:sockets/types@0.3.0")?.func_wrap(
        "[method]tcp-socket.bind",
        |store, _: (Resource<p3::types::TcpSocket>, p3::types::IpSocketAddress)| {
            store.data().network.deny_listening();
            Ok((Err::<(), _>(p3::types::ErrorCode::AccessDenied),))
        },
    )?;
    let mut lookup = linker.instance("wasi:sockets/ip-name-lookup@0.3.0")?;
    lookup.func_wrap_concurrent("resolve-addresses", |accessor, (name,): (String,)| {
        let network = accessor.with(|mut access| access.data_mut().network.clone());
        Box::pin(async move {
            Ok((match network.look_up(name).await {
                Ok(addresses) => Ok(Vec::from_iter(addresses.into_iter().map(p3::types::IpAddress::from))),
                Err(LookupError::Invalid) => Err(ErrorCode::InvalidArgument),
                Err(LookupError::Denied) => Err(ErrorCode::AccessDenied),
                Err(LookupError::Unknown) => Err(ErrorCode::NameUnresolvable),
            },))
        })
    })
}
