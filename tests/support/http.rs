//! Just enough of an HTTP client to see exactly what the server sent.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

#[track_caller]
pub fn get(address: SocketAddr, path: &str) -> (u16, String) {
    request(address, "GET", path, "").unwrap()
}

/// The status and the body. A body that breaks off is an error.
pub fn request(address: SocketAddr, method: &str, path: &str, body: &str) -> io::Result<(u16, String)> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(120)))?;
    let length = body.len();
    let text = format!(
        "{method} {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
    );
    // An answer may stream back while the request is still being sent.
    std::thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(text.as_bytes()));
        read_response(BufReader::new(&stream))
    })
}

fn read_response(mut reader: impl BufRead) -> io::Result<(u16, String)> {
    let status = line(&mut reader)?[9..12].parse().unwrap();
    let mut is_chunked = false;
    while let Some(header) = Some(line(&mut reader)?).filter(|header| !header.is_empty()) {
        is_chunked |= header == "transfer-encoding: chunked";
    }
    let mut body = Vec::new();
    while is_chunked && let size @ 1.. = u64::from_str_radix(&line(&mut reader)?, 16).unwrap() {
        reader.by_ref().take(size).read_to_end(&mut body)?;
        line(&mut reader)?;
    }
    if !is_chunked {
        reader.read_to_end(&mut body)?;
    }
    Ok((status, String::from_utf8(body).unwrap()))
}

fn line(reader: &mut impl BufRead) -> io::Result<String> {
    reader
        .lines()
        .next()
        .unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}
