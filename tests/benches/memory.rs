//! Resident memory while a gigabyte passes through, and over reloads: `cargo bench --bench memory`.
//!
//! It reads `/proc`, and exits with 1 if a transfer adds 100 MB, or if the last ten of twenty reloads add a tenth.

#![allow(clippy::disallowed_methods, reason = "tests run outside any application")]

#[path = "../support/guests.rs"]
mod guests;
#[path = "../support/running.rs"]
#[expect(dead_code, reason = "the tests use more of it")]
mod running;

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicBool, Ordering};

use running::Running;
use tempfile::TempDir;

const SIZE: u64 = 1_000_000_000;
const MAX_MEGABYTES: f64 = 100.0;
const MAX_GROWTH: f64 = 1.1;
const MANIFEST: &str = "[beans.web]\nsource = 'controller.wasm'\nlimits.timeout = 0\n\
    [server]\nport = 0\nlimits.upload-size = '2GiB'\nmultipart.location = '.'";

/// Starts twice, so that compiling is no part of what is measured.
fn serve(command: &str) -> (TempDir, Running) {
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    std::fs::write(folder.path().join("app.toml"), MANIFEST).unwrap();
    guests::write_guests(folder.path(), MANIFEST);
    let start = || {
        let mut wasmboot = Command::new(guests::WASMBOOT);
        wasmboot.arg(command).current_dir(&folder);
        Running::serving(wasmboot)
    };
    start().stop();
    let server = start();
    (folder, server)
}

/// `VmRSS` is the resident memory now, and `VmHWM` its peak.
fn megabytes(server: &Running, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() * 1024.0 / 1e6
}

/// Returns the start of the response, and its length. `size` bytes are sent between the two parts of `around`.
fn exchange(server: &Running, request: &str, around: [&str; 2], size: u64) -> (String, u64) {
    let mut stream = TcpStream::connect(server.address).unwrap();
    let [before, after] = around;
    let length = size + (before.len() + after.len()) as u64;
    let head = format!(
        "{request} HTTP/1.1\r\nhost: bench\r\nconnection: close\r\ncontent-length: {length}\r\n\
         content-type: multipart/form-data; boundary=edge\r\n\r\n{before}"
    );
    stream.write_all(head.as_bytes()).unwrap();
    io::copy(&mut io::repeat(1).take(size), &mut stream).unwrap();
    stream.write_all(after.as_bytes()).unwrap();
    let mut start = String::new();
    let read = (&mut stream).take(4096).read_to_string(&mut start).unwrap() as u64;
    assert!(start.starts_with("HTTP/1.1 200"), "{start}");
    (start, read + io::copy(&mut stream, &mut io::sink()).unwrap())
}

fn transfers_stay_small() -> bool {
    let form = [
        "--edge\r\ncontent-disposition: form-data; name=title\r\n\r\na\r\n\
         --edge\r\ncontent-disposition: form-data; name=files; filename=large\r\n\r\n",
        "\r\n--edge--\r\n",
    ];
    let mut meets_target = true;
    for (name, request, around, sent) in [
        ("a multipart upload", "POST /uploads".to_owned(), form, SIZE),
        ("a streamed upload", "PUT /digest".to_owned(), ["", ""], SIZE),
        ("a download", format!("GET /download?size={SIZE}"), ["", ""], 0),
    ] {
        let (_folder, server) = serve("run");
        let before = megabytes(&server, "VmRSS");
        let (start, received) = exchange(&server, &request, around, sent);
        assert!(received > SIZE || start.contains(&format!("{SIZE}/{SIZE}")), "{start}");
        let peak = megabytes(&server, "VmHWM");
        println!("| {name} of 1 GB | {before:.1} MB | {peak:.1} MB at the peak |");
        meets_target &= peak - before < MAX_MEGABYTES;
    }
    meets_target
}

fn reloads_stay_flat() -> bool {
    let (folder, mut server) = serve("dev");
    server.wait_for("Watching for changes");
    let address = server.address;
    let is_done = AtomicBool::new(false);
    let after: Vec<f64> = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Ordering::Relaxed) {
                let mut stream = TcpStream::connect(address).unwrap();
                let mut response = String::new();
                stream.write_all(b"GET /hello/a HTTP/1.0\r\n\r\n").unwrap();
                stream.read_to_string(&mut response).unwrap();
                assert!(response.ends_with("Hello, a!"), "{response}");
                // The pause keeps the client from running out of ports.
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        });
        let reload = |round| {
            std::fs::write(folder.path().join("messages.properties"), format!("round={round}")).unwrap();
            server.wait_for("Watching for changes");
            megabytes(&server, "VmRSS")
        };
        let after = (0..20).map(reload).collect();
        is_done.store(true, Ordering::Relaxed);
        after
    });
    println!(
        "| 20 reloads under load | {:.1} MB after the first | {:.1} MB after the tenth, {:.1} MB after the last |",
        after[0], after[9], after[19]
    );
    after[19] < after[9] * MAX_GROWTH
}

fn main() -> ExitCode {
    println!("| work | before | then |\n| --- | --- | --- |");
    u8::from(!(transfers_stay_small() & reloads_stay_flat())).into()
}
