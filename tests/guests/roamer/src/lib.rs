//! A `wasi:http` 0.3 handler that uses the network and consumes resources through the interfaces of WASI 0.3.

use std::hint::black_box;

use wasip3::clocks::monotonic_clock;
use wasip3::filesystem::preopens::get_directories;
use wasip3::filesystem::types::{DescriptorFlags, OpenFlags, PathFlags};
use wasip3::http::types::{ErrorCode, Fields, Request, Response, Scheme};
use wasip3::sockets::ip_name_lookup::resolve_addresses;
use wasip3::sockets::types::{IpAddress, IpAddressFamily, IpSocketAddress, Ipv4SocketAddress, TcpSocket};
use wasip3::wit_bindgen::spawn_local;
use wasip3::{wit_future, wit_stream};

struct Handler;
wasip3::http::service::export!(Handler);

impl wasip3::exports::http::handler::Guest for Handler {
    async fn handle(request: Request) -> Result<Response, ErrorCode> {
        let target = request.get_path_with_query().unwrap();
        let (path, query) = target.split_once('?').unwrap_or((&target, ""));
        let bytes = perform(path, query).await.unwrap_or_else(String::into_bytes);
        let (mut writer, body) = wit_stream::new();
        spawn_local(async move { _ = writer.write_all(bytes).await });
        Ok(Response::new(Fields::new(), Some(body), wit_future::new(|| Ok(None)).1).0)
    }
}

fn shown(error: impl std::fmt::Debug) -> String {
    format!("{error:?}")
}

async fn perform(path: &str, query: &str) -> Result<Vec<u8>, String> {
    let number = || query.parse::<usize>().unwrap();
    match path {
        "/spin" => loop {
            black_box(());
        },
        "/sleep" => monotonic_clock::wait_for(number() as u64 * 1_000_000).await,
        "/allocate" => _ = black_box(Vec::<u8>::with_capacity(number() << 20)),
        "/streams" => (0..number()).for_each(|_| std::mem::forget(wit_stream::new::<u8>())),
        "/read" => {
            let (folder, _) = &get_directories()[0];
            let file = folder.open_at(
                PathFlags::empty(),
                query.to_owned(),
                OpenFlags::empty(),
                DescriptorFlags::READ,
            );
            return Ok(file.await.map_err(shown)?.read_via_stream(0).0.collect().await);
        }
        "/listen" => {
            _ = TcpSocket::create(IpAddressFamily::Ipv4)
                .map_err(shown)?
                .listen()
                .map_err(shown)?
        }
        "/connect" => {
            let (host, port) = query.split_once(':').unwrap();
            let found = resolve_addresses(host.to_owned()).await.map_err(shown)?;
            let address = found.into_iter().find_map(|address| match address {
                IpAddress::Ipv4(address) => Some(address),
                IpAddress::Ipv6(_) => None,
            });
            let address = address.unwrap();
            let port = port.parse().unwrap();
            let socket = TcpSocket::create(IpAddressFamily::Ipv4).map_err(shown)?;
            socket
                .connect(IpSocketAddress::Ipv4(Ipv4SocketAddress { address, port }))
                .await
                .map_err(shown)?;
            return Ok(socket.receive().0.collect().await);
        }
        "/fetch" => {
            let (request, _) = Request::new(Fields::new(), None, wit_future::new(|| Ok(None)).1, None);
            request.set_scheme(Some(&Scheme::Http)).unwrap();
            request.set_authority(Some(query)).unwrap();
            request.set_path_with_query(Some("/")).unwrap();
            let response = wasip3::http::client::send(request).await.map_err(shown)?;
            return Ok(Response::consume_body(response, wit_future::new(|| Ok(())).1)
                .0
                .collect()
                .await);
        }
        _ => {}
    }
    Ok(b"ok".to_vec())
}
