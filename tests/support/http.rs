//! Just enough of an HTTP client to see exactly what the server sent.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

#[track_caller]
pub fn get(address: SocketAddr, path: &str) -> (u16, String) {
    request(address, "GET", path, "").unwrap()
}

/// Returns the status and the body. A truncated body is an error.
pub fn request(address: SocketAddr, method: &str, path: &str, body: &str) -> io::Result<(u16, String)> {
    send(address, &format!("{method} {path}"), &[], body.as_bytes()).map(|response| (response.status, response.text()))
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: Vec<String>,
    pub body: Vec<u8>,
}

impl Response {
    /// Returns the header's values, joined by commas. A missing header is the empty string.
    pub fn header(&self, name: &str) -> String {
        let values = self
            .headers
            .iter()
            .filter_map(|line| line.split_once(": "))
            .filter(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value);
        Vec::from_iter(values).join(", ")
    }

    /// Returns the CSRF token of the page's first form.
    pub fn csrf_token(&self) -> String {
        let page = self.text();
        let (_, rest) = page.split_once("name=\"_csrf\" value=\"").unwrap();
        rest[..rest.find('"').unwrap()].to_owned()
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.body.clone()).unwrap()
    }
}

/// A cookie jar that ignores paths and expiry.
#[derive(Clone, Default)]
pub struct Cookies(pub BTreeMap<String, String>);

impl Cookies {
    pub fn header(&self) -> String {
        let pairs = self.0.iter().map(|(name, value)| format!("{name}={value}"));
        format!("cookie: {}", Vec::from_iter(pairs).join("; "))
    }

    pub fn update(&mut self, response: &Response) {
        let set = response.header("set-cookie");
        let pairs = set
            .split(", ")
            .filter_map(|cookie| cookie.split(';').next()?.split_once('='));
        self.0
            .extend(pairs.map(|(name, value)| (name.to_owned(), value.to_owned())));
    }
}

pub fn connect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_read_timeout(Some(Duration::from_secs(120)))?;
    Ok(stream)
}

/// `target` is a method and a path, and each header a whole line.
pub fn send(address: SocketAddr, target: &str, headers: &[&str], body: &[u8]) -> io::Result<Response> {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    let head = format!(
        "{target} HTTP/1.1\r\nhost: test\r\nconnection: close\r\ncontent-length: {}\r\n{headers}\r\n",
        body.len()
    );
    let stream = connect(address)?;
    // The response may stream back while the request is still being sent.
    std::thread::scope(|scope| {
        scope.spawn(|| (&stream).write_all(&[head.as_bytes(), body].concat()));
        read_response(BufReader::new(&stream))
    })
}

/// Without a length or chunks, it reads until the connection closes.
pub fn read_response(mut reader: impl BufRead) -> io::Result<Response> {
    let mut response = Response {
        status: line(&mut reader)?
            .get(9..12)
            .ok_or(io::ErrorKind::UnexpectedEof)?
            .parse()
            .unwrap(),
        headers: Vec::new(),
        body: Vec::new(),
    };
    while let Some(header) = Some(line(&mut reader)?).filter(|header| !header.is_empty()) {
        response.headers.push(header);
    }
    let is_chunked = response.header("transfer-encoding") == "chunked";
    while is_chunked && let size @ 1.. = u64::from_str_radix(&line(&mut reader)?, 16).unwrap() {
        reader.by_ref().take(size).read_to_end(&mut response.body)?;
        line(&mut reader)?;
    }
    if !is_chunked {
        reader
            .take(response.header("content-length").parse().unwrap_or(u64::MAX))
            .read_to_end(&mut response.body)?;
    }
    Ok(response)
}

fn line(reader: &mut impl BufRead) -> io::Result<String> {
    reader
        .lines()
        .next()
        .unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}
