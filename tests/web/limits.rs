//! Limits on the size, the number and the speed of requests.

use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::{JSON, controller};
use crate::support::{assert_contains, connect, eventually, get, read_response, send};

crate::trials![
    oversized_requests_are_refused,
    a_client_that_stalls_is_dropped,
    calls_beyond_the_queue_get_a_503,
    forms_and_waiting_responses_count_as_buffered,
    requests_connections_and_buffers_beyond_their_limits_get_a_503,
];

fn oversized_requests_are_refused() {
    let server = controller("[server.limits]\nheader-size = '1KiB'\nbody-size = '2KiB'\nupload-size = '4KiB'").serve();
    let status = |target: &str, headers: &[&str], size: usize| {
        send(server.address, target, headers, &vec![b' '; size]).unwrap().status
    };
    assert_eq!(status("GET /hello/a", &[&format!("x: {}", "a".repeat(900))], 0), 200);
    assert_eq!(status("GET /hello/a", &[&format!("x: {}", "a".repeat(1000))], 0), 431);
    assert_eq!(
        status("GET /hello/a", &[&format!("x: {}", "a".repeat(200_000))], 0),
        431
    );
    assert_eq!(status(&format!("GET /hello/{}", "a".repeat(2000)), &[], 0), 414);
    assert_eq!(
        [2048, 2049, 5 << 20].map(|size| status("POST /echo", &["content-type: text/plain"], size)),
        [200, 413, 413]
    );
    assert_eq!([4096, 4097].map(|size| status("PUT /digest", &[], size)), [200, 413]);

    // Without a length, the limit shows only as the body arrives.
    for target in ["POST /sum", "PUT /digest"] {
        let mut stream = connect(server.address).unwrap();
        let chunks = format!("400\r\n{}\r\n", " ".repeat(1024)).repeat(5);
        stream
            .write_all(
                format!("{target} HTTP/1.1\r\nhost: test\r\n{JSON}\r\ntransfer-encoding: chunked\r\n\r\n{chunks}")
                    .as_bytes(),
            )
            .unwrap();
        assert_eq!(read_response(BufReader::new(stream)).unwrap().status, 413, "{target}");
    }
}

fn a_client_that_stalls_is_dropped() {
    let mut server =
        controller("limits.timeout = 0\n[server.limits]\nidle-timeout = '500ms'\nstall-timeout = '500ms'").serve();
    let open = |text: &str| {
        let mut stream = connect(server.address).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let body = format!("POST /sum HTTP/1.1\r\nhost: test\r\n{JSON}\r\ncontent-length: 1000\r\n\r\n{{");
    let idle = [
        "",
        "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        "GET / HTTP/1.1\r\nhost: te",
        "GET /hello/a HTTP/1.1\r\nhost: test\r\n\r\n",
    ]
    .map(open);
    let paused = open(&body);
    let trickling = open(&body);
    let _not_reading = open("GET /download?size=1000000000000 HTTP/1.1\r\nhost: test\r\n\r\n");
    let mut writer = trickling.try_clone().unwrap();
    std::thread::spawn(move || {
        while writer.write_all(b" ").is_ok() {
            // This client never stalls, but it sends too slowly.
            std::thread::sleep(Duration::from_millis(100));
        }
    });

    // A slow function is not a slow client.
    assert_eq!(get(server.address, "/sleep?millis=1500"), (200, "awake".to_owned()));
    for mut stream in idle {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    assert_eq!(
        [paused, trickling].map(|stream| read_response(BufReader::new(stream)).unwrap().status),
        [408, 408]
    );
    server.wait_for("the client has gone");
}

fn forms_and_waiting_responses_count_as_buffered() {
    let server = controller("[server.limits]\nbuffered = '1MiB'").serve();
    let deep: String = (0..900).map(|row| format!("{row}{}=1&", ".a".repeat(30))).collect();
    let form = "content-type: application/x-www-form-urlencoded";
    assert_eq!(
        send(server.address, "POST /sum", &[form], deep.as_bytes())
            .unwrap()
            .status,
        503
    );

    // Each response is 15 MB, far more than a socket buffers.
    let manifest =
        "[beans.web.functions.hello]\nvalidate = []\n[server.limits]\nbuffered = '40MiB'\nheader-size = '1MiB'";
    let server = controller(manifest).serve();
    let target = format!("/hello/{}?times=255", "a".repeat(60_000));
    let ask = || {
        let mut stream = connect(server.address).unwrap();
        let mut status = [0; 12];
        stream
            .write_all(format!("GET {target} HTTP/1.1\r\nhost: test\r\n\r\n").as_bytes())
            .unwrap();
        stream.read_exact(&mut status).unwrap();
        (String::from_utf8_lossy(&status[9..]).into_owned(), stream)
    };
    let waiting = [ask(), ask(), ask()];
    assert_eq!(waiting.each_ref().map(|(status, _)| status), ["200", "200", "503"]);
    assert_eq!(get(server.address, "/hello/a").0, 200);
    drop(waiting);
    eventually("the buffers are released", || ask().0 == "200");
}

fn calls_beyond_the_queue_get_a_503() {
    let mut server = controller("scope = 'singleton'\nlimits.queue = 0").serve();
    let mut busy = connect(server.address).unwrap();
    busy.write_all(b"GET /sleep?millis=20000 HTTP/1.1\r\nhost: test\r\n\r\n")
        .unwrap();
    server.wait_for("sleeping");
    let refused = send(server.address, "GET /hello/a", &[], b"").unwrap();
    assert_eq!((refused.status, refused.header("retry-after").as_str()), (503, "1"));
    assert_contains(
        &server.wait_for("refused with 503"),
        "`web` cannot be called: 0 calls are waiting for it already",
    );
}

fn requests_connections_and_buffers_beyond_their_limits_get_a_503() {
    let app = controller("[server.limits]\nqueue-timeout = '100ms'");
    for limit in ["requests=1", "connections=1", "buffered=1500"] {
        let mut server = app.serve_with(&[&format!("--server.limits.{limit}")]);
        let post = |address| {
            send(
                address,
                "POST /sum",
                &[JSON],
                format!("{:1000}", r#"{"leftSide":1}"#).as_bytes(),
            )
            .unwrap()
        };
        let address = server.address;
        let start_request = || {
            let mut stream = connect(address).unwrap();
            let head = format!("POST /sum HTTP/1.1\r\nhost: test\r\n{JSON}\r\ncontent-length: 2000\r\n\r\n");
            // The server may refuse it and close the connection before all is written.
            _ = stream.write_all(format!("{head}{:1000}", "").as_bytes());
            stream.set_nonblocking(true).unwrap();
            stream
        };
        let is_unanswered = |stream: &TcpStream| {
            stream
                .peek(&mut [0])
                .is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };

        let mut unfinished = start_request();
        eventually("a request is refused beside the unfinished one", || {
            let response = post(address);
            // The two race for the limit. If the unfinished one has lost, it is sent again.
            if !is_unanswered(&unfinished) {
                unfinished = start_request();
                return false;
            }
            if response.status == 503 {
                assert_eq!(response.header("retry-after"), "1", "{limit}");
            }
            response.status == 503
        });
        server.wait_for(&format!("server.limits.{}", limit.split('=').next().unwrap()));

        drop(unfinished);
        eventually("a request is served again", || {
            let response = post(address);
            response.status == 200 && response.text() == "1"
        });
    }
}
