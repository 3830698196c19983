//! What went wrong with a request, as a case of `wasi:http`'s `error-code`. Those are RFC 9209's.

use std::error::Error as _;
use std::io::{self, ErrorKind};

use tokio_rustls::rustls;
use wasmtime_wasi_http::Error;

/// The system's resolver does not tell its response's code.
pub(super) fn of_look_up(_: io::Error) -> Error {
    Error::DnsError {
        rcode: None,
        info_code: None,
    }
}

pub(super) fn of_connecting(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::ConnectionRefused => Error::ConnectionRefused,
        ErrorKind::TimedOut => Error::ConnectionTimeout,
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => Error::DestinationIpUnroutable,
        _ => Error::DestinationUnavailable,
    }
}

pub(super) fn of_handshake(error: io::Error) -> Error {
    of_tls(&error).unwrap_or(Error::TlsProtocolError)
}

fn of_tls(error: &io::Error) -> Option<Error> {
    Some(match error.get_ref()?.downcast_ref::<rustls::Error>()? {
        rustls::Error::InvalidCertificate(_) => Error::TlsCertificateError,
        rustls::Error::AlertReceived(alert) => Error::TlsAlertReceived {
            alert_id: Some(u8::from(*alert)),
            alert_message: alert.as_str().map(str::to_owned),
        },
        _ => Error::TlsProtocolError,
    })
}

/// Before the response's head is whole.
pub(super) fn of_head(error: hyper::Error) -> Error {
    if error.is_parse_too_large() {
        Error::HttpResponseHeaderSectionSize(None)
    } else if is_cut_off(&error) {
        Error::ConnectionTerminated
    } else {
        of_any_stage(error)
    }
}

pub(super) fn of_body(error: hyper::Error) -> Error {
    match is_cut_off(&error) {
        true => Error::HttpResponseIncomplete,
        false => of_any_stage(error),
    }
}

/// TLS can fail after the handshake too. In version 1.3 that is when a server says that it wants a certificate.
fn of_any_stage(error: hyper::Error) -> Error {
    cause(&error).and_then(of_tls).unwrap_or_else(|| error.into())
}

fn cause(error: &hyper::Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

/// wasmtime would call this a protocol error, as it does all of hyper's.
fn is_cut_off(error: &hyper::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    error.is_incomplete_message()
        || error.is_canceled()
        || matches!(
            cause(error).map(io::Error::kind),
            Some(BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
        )
}
