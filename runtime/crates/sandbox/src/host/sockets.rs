//! The parts of `wasi:sockets` for which wasmtime asks nobody: name look-ups, and whether a `bind` is the guest's own.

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

use super::network::Unresolved;
use crate::state::State;
use wasmboot_config::tenancy;

/// As wasmtime-wasi has it, or these would not take the place of its own.
const VERSION: &str = "0.2.12";

/// A `resolve-address-stream`.
enum Addresses {
    Awaited(AbortOnDropJoinHandle<Result<Vec<IpAddr>, Unresolved>>),
    Known(Result<vec::IntoIter<IpAddr>, Unresolved>),
}

impl Addresses {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<&mut vec::IntoIter<IpAddr>, Unresolved>> {
        if let Self::Awaited(task) = self {
            *self = Self::Known(std::task::ready!(task.poll_unpin(context)).map(Vec::into_iter));
        }
        match self {
            Self::Known(known) => Poll::Ready(known.as_mut().map_err(|reason| *reason)),
            Self::Awaited(_) => Poll::Pending,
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
            Ok(store
                .data_mut()
                .table()
                .delete(Resource::<Addresses>::new_own(entry))
                .map(drop)?)
        },
    )?;
    lookup.func_wrap(
        "resolve-addresses",
        |mut store, (_, name): (Resource<p2::Network>, String)| {
            let state = store.data_mut();
            // The task would hold it, however long it is.
            let name = if name.len() > 256 { String::new() } else { name };
            let task = wasmtime_wasi::runtime::spawn(tenancy::inherit(state.network.clone().look_up(name)));
            Ok((Ok::<_, ErrorCode>(state.table().push(Addresses::Awaited(task))?),))
        },
    )?;
    lookup.func_wrap(
        "[method]resolve-address-stream.resolve-next-address",
        |mut store, (addresses,): (Resource<Addresses>,)| {
            let addresses = store.data_mut().table.get_mut(&addresses)?;
            Ok((match addresses.poll(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => Err(ErrorCode::WouldBlock),
                Poll::Ready(Ok(rest)) => Ok(rest.next().map(IpAddress::from)),
                Poll::Ready(Err(Unresolved::Invalid)) => Err(ErrorCode::InvalidArgument),
                Poll::Ready(Err(Unresolved::Denied)) => Err(ErrorCode::AccessDenied),
                Poll::Ready(Err(Unresolved::Unknown)) => Err(ErrorCode::NameUnresolvable),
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
                Err(Unresolved::Invalid) => Err(ErrorCode::InvalidArgument),
                Err(Unresolved::Denied) => Err(ErrorCode::AccessDenied),
                Err(Unresolved::Unknown) => Err(ErrorCode::NameUnresolvable),
            },))
        })
    })
}
