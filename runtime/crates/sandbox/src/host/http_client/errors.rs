//! Maps a request's failures to the cases of `wasi:http`'s `error-code`, which come from RFC 9209.

use std::error::Error as _;
use std::io::{self, ErrorKind};

use tokio_rustls::rustls;
use wasmtime_wasi_http::Error;

/// The system's resolver does not report its response's code.
pub(super) fn from_lookup(_: io::Error) -> Error {
    Error::DnsError {
        rcode: None,
        info_code: None,
    }
}

pub(super) fn from_connect(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::ConnectionRefused => Error::ConnectionRefused,
        ErrorKind::TimedOut => Error::ConnectionTimeout,
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => Error::DestinationIpUnroutable,
        _ => Error::DestinationUnavailable,
    }
}

pub(super) fn from_handshake(error: io::Error) -> Error {
    from_tls(&error).unwrap_or(Error::TlsProtocolError)
}

fn from_tls(error: &io::Error) -> Option<Error> {
    Some(match error.get_ref()?.downcast_ref::<rustls::Error>()? {
        rustls::Error::InvalidCertificate(_) => Error::TlsCertificateError,
        rustls::Error::AlertReceived(alert) => Error::TlsAlertReceived {
            alert_id: Some(u8::from(*alert)),
            alert_message: alert.as_str().map(str::to_owned),
        },
        _ => Error::TlsProtocolError,
    })
}

/// Maps the error of a request that was never written, because its connection had failed. hyper attaches the cause to the
/// request's error if the request was already queued, and returns it from the connection's driver otherwise.
pub(super) fn from_canceled(error: &hyper::Error, driver_error: Option<&Error>) -> Error {
    let cause = match driver_error {
        Some(Error::Hyper(cause)) => Some(cause),
        _ => error.source().and_then(|cause| cause.downcast_ref::<hyper::Error>()),
    };
    cause
        .and_then(io_cause)
        .and_then(from_tls)
        .unwrap_or(Error::ConnectionTerminated)
}

/// Maps an error that occurs before the response's head is complete.
pub(super) fn from_head(error: hyper::Error) -> Error {
    if error.is_parse_too_large() {
        Error::HttpResponseHeaderSectionSize(None)
    } else if is_connection_lost(&error) {
        Error::ConnectionTerminated
    } else {
        from_hyper(error)
    }
}

pub(super) fn from_body(error: hyper::Error) -> Error {
    if is_connection_lost(&error) {
        Error::HttpResponseIncomplete
    } else {
        from_hyper(error)
    }
}

/// TLS can fail after the handshake too. In version 1.3 that is when a server asks for a client certificate.
fn from_hyper(error: hyper::Error) -> Error {
    io_cause(&error).and_then(from_tls).unwrap_or_else(|| error.into())
}

fn io_cause(error: &hyper::Error) -> Option<&io::Error> {
    error.source()?.downcast_ref()
}

/// wasmtime would report this as a protocol error, as it does all of hyper's.
fn is_connection_lost(error: &hyper::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    error.is_incomplete_message()
        || error.is_canceled()
        || matches!(
            io_cause(error).map(io::Error::kind),
            Some(BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
        )
}
