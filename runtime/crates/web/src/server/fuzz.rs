//! Fuzzes the reading of a request's headers.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, HeaderValue, Request};

use super::forwarded::{Client, Peer};
use crate::exchange::cookies;
use crate::routing::media;
use crate::settings::{Network, ProxyHeader, ServerSettings};
use crate::urls;
use wasmboot_config::diagnostics::Trace;
use wasmboot_testing::fuzzing;

/// Each line is a header.
#[test]
fn headers() {
    let seeds = [
        "accept:text/html;q=0.9, */*;q=0.1\ncontent-type:application/a+json; charset=utf-8\ncookie:b=1; a=\"%C3%A9\"",
        "host:a.example:80\nx-forwarded-for:192.0.2.1, [::1]:9, 127.0.0.2\nx-forwarded-prefix:/a/\nx-forwarded-host:b.example",
        "traceparent:00-000102030405060708090a0b0c0d0e0f-00000000000000aa-01\ntracestate:a=b",
    ];
    let trusted = ServerSettings {
        trusted_proxies: vec![Network::try_from("127.0.0.0/8".to_owned()).unwrap()],
        trusted_headers: vec![
            ProxyHeader::For,
            ProxyHeader::Proto,
            ProxyHeader::Host,
            ProxyHeader::Prefix,
        ],
        ..ServerSettings::default()
    };
    fuzzing::bytes(&seeds.map(Vec::from), ", ; ;q= NaN inf / // * = : - % @ \"", |bytes| {
        let header = |line: &[u8]| {
            let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
            HeaderName::from_bytes(name)
                .ok()
                .zip(HeaderValue::from_bytes(&value[1..]).ok())
        };
        let headers = HeaderMap::from_iter(bytes.split(|byte| *byte == b'\n').take(100).filter_map(header));
        assert!(media::quality(&headers, "text/html").0 <= 1000);
        assert!(media::content_type(&headers).is_none_or(|media| media::covers(&media, &media)));
        assert!(cookies::get(&headers, "a").is_none() || headers.contains_key("cookie"));
        if let Some(trace) = Trace::from_headers(&headers) {
            let mut written = HeaderMap::new();
            trace.write_to(&mut written);
            assert_eq!(Trace::from_headers(&written), Some(trace));
        }
        for peer in [[127, 0, 0, 1], [192, 0, 2, 9]].map(IpAddr::from) {
            let (mut head, ()) = Request::new(()).into_parts();
            head.headers = headers.clone();
            let client = Client::identify(&mut head, &Peer::new(peer, false), &trusted);
            assert!(client.prefix.is_empty() || urls::is_plain_path(&client.prefix));
            assert!(peer.is_loopback() || (client.address == peer && !client.is_secure && client.prefix.is_empty()));
        }
    });
}
