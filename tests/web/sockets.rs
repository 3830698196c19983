//! WebSockets.

use std::net::TcpStream;

use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, HandshakeError, Message, WebSocket, client};

use super::{JSON, controller};
use crate::support::{Running, connect, send};

crate::trials![
    messages_reach_a_room_and_each_socket_has_its_beans,
    a_handshake_can_be_refused,
    a_socket_loses_a_session_that_ends_or_gets_a_new_id,
    an_invalid_message_or_a_trap_closes_one_socket,
    a_client_that_is_slow_or_silent_is_dropped,
    a_handshake_passes_every_kind_of_filter,
];

type Socket = WebSocket<TcpStream>;

/// Opens a WebSocket. The error is the status of a refused handshake.
pub fn open(server: &Running, path: &str, header: Option<(&'static str, &str)>) -> Result<Socket, u16> {
    let mut request = format!("ws://test{path}").into_client_request().unwrap();
    request
        .headers_mut()
        .extend(header.map(|(name, value)| (http::HeaderName::from_static(name), value.parse().unwrap())));
    client(request, connect(server.address).unwrap())
        .map(|(socket, _)| socket)
        .map_err(|error| match error {
            HandshakeError::Failure(Error::Http(response)) => response.status().as_u16(),
            other => panic!("{other}"),
        })
}

/// Returns the next message's text, or the code and reason of a close frame.
pub fn next(socket: &mut Socket) -> String {
    match socket.read().unwrap() {
        Message::Close(Some(frame)) => format!("{} {}", u16::from(frame.code), frame.reason),
        Message::Ping(_) => next(socket),
        message => message.into_text().unwrap().to_string(),
    }
}

pub fn ask(socket: &mut Socket, text: &str) -> String {
    socket.send(Message::text(text)).unwrap();
    next(socket)
}

fn enter(server: &Running, room: &str) -> Socket {
    let mut socket = open(server, &format!("/rooms/{room}"), None).unwrap();
    assert_eq!(next(&mut socket), format!("welcome to {room}"));
    socket
}

fn announce(server: &Running, room: &str, text: &str, times: u32) -> String {
    send(
        server.address,
        &format!("POST /rooms/{room}?times={times}"),
        &[JSON],
        format!("{{\"text\":\"{text}\"}}").as_bytes(),
    )
    .unwrap()
    .text()
}

fn messages_reach_a_room_and_each_socket_has_its_beans() {
    let mut server = controller("[beans.tally]\nsource = 'tally+lifecycle.wasm'\nscope = 'websocket'").serve();
    let [mut ada, mut bob, mut eve] = ["tea", "tea", "coffee"].map(|room| enter(&server, room));
    assert_eq!([ask(&mut ada, "grüezi"), next(&mut bob)], ["grüezi", "grüezi"]);
    assert_eq!([announce(&server, "coffee", "news", 1), next(&mut eve)], ["1", "news"]);
    assert_eq!(
        [ask(&mut ada, "count"), ask(&mut ada, "count"), ask(&mut bob, "count")],
        ["1", "2", "1"]
    );

    assert_eq!(ask(&mut ada, "bye"), "4000 as asked");
    server.wait_for("left tea with 4000");
    server.wait_for("ended at 2");
    drop(bob);
    server.wait_for("left tea with 1006");
    server.wait_for("ended at 1");
    assert_eq!(announce(&server, "tea", "anyone?", 1), "0");
    enter(&server, "brief").close(None).unwrap();
    server.wait_for("left brief with");

    let log = server.stop();
    assert!(
        next(&mut eve).starts_with("1001") && log.contains("left coffee with 1001") && !log.contains("cut off"),
        "{log}"
    );
}

fn a_handshake_can_be_refused() {
    let server = controller("[server.websocket]\nmax = 1").serve();
    assert_eq!(open(&server, "/rooms/a?token=1", None).err(), Some(409));
    assert_eq!(
        open(&server, "/rooms/a", Some(("origin", "https://other.example"))).err(),
        Some(403)
    );
    let _only = open(&server, "/rooms/a", Some(("origin", "http://test"))).unwrap();
    assert_eq!(open(&server, "/rooms/a", None).err(), Some(503));
}

fn a_socket_loses_a_session_that_ends_or_gets_a_new_id() {
    let server = controller("").serve();
    for action in ["invalidate", "renew"] {
        let cookie = send(server.address, "GET /session/set?text=ada", &[], b"")
            .unwrap()
            .header("set-cookie");
        let mut socket = open(&server, "/rooms/a", Some(("cookie", &cookie))).unwrap();
        next(&mut socket);
        assert_eq!(
            [ask(&mut socket, "session"), ask(&mut socket, "session")],
            ["ada", "ada"]
        );
        send(
            server.address,
            &format!("GET /session/{action}"),
            &[&format!("cookie: {cookie}")],
            b"",
        )
        .unwrap();
        assert_eq!(ask(&mut socket, "session"), "", "{action}");
    }
}

fn an_invalid_message_or_a_trap_closes_one_socket() {
    let mut server = controller("[server.websocket]\nmessage-size = '1KiB'").serve();
    let double = |text: &str| ask(&mut open(&server, "/double", None).unwrap(), text);
    assert_eq!(
        double(r#"{"street_name":"a"}"#),
        r#"[{"streetName":"a","zip":null},{"streetName":"a","zip":null}]"#
    );
    assert_eq!(
        double(r#"{"streetName":"a","zip":1}"#),
        "1007 zip must be at least 1000"
    );
    assert!(double("{").starts_with("1007 The body is not valid JSON"));
    // The larger message is still being sent when it is refused.
    for size in [2000, 8 << 20] {
        assert_eq!(double(&" ".repeat(size)), "1009 the message is too large");
    }

    let mut unlucky = enter(&server, "a");
    let mut other = enter(&server, "a");
    assert!(ask(&mut unlucky, "trap").starts_with("1011 request "));
    assert_eq!(ask(&mut other, "still here"), "still here");
    announce(&server, "a", &"a".repeat(2000), 1);
    server.wait_for("returned the error \"the message is larger than `server.websocket.message-size`");
}

fn a_client_that_is_slow_or_silent_is_dropped() {
    let app = controller("[server.websocket]\nqueue = 4\n[server.limits]\nstall-timeout = '500ms'");
    let mut server = app.serve();
    let _not_reading = enter(&server, "slow");
    assert!(
        announce(&server, "slow", &"a".repeat(100_000), 500)
            .parse::<u32>()
            .unwrap()
            < 500
    );
    server.wait_for("left slow with 100");

    let mut server = controller("[server]\nwebsocket.queue = 1000\nlimits.buffered = '2MiB'").serve();
    let not_reading = enter(&server, "heavy");
    assert!(
        announce(&server, "heavy", &"a".repeat(100_000), 500)
            .parse::<u32>()
            .unwrap()
            < 400
    );
    drop(not_reading);
    server.wait_for("left heavy with 100");

    let mut server = app.serve_with(&["--server.limits.idle-timeout=1500ms"]);
    let _silent = enter(&server, "silent");
    let mut answering = enter(&server, "answering");
    for _ in 0..5 {
        assert!(answering.read().unwrap().is_ping());
    }
    assert_eq!(ask(&mut answering, "still here"), "still here");
    server.wait_for("left silent with 1006");
}

fn a_handshake_passes_every_kind_of_filter() {
    let filter = |name: &str, source: &str| {
        format!("[beans.{name}]\nsource = '{source}.wasm'\nrole = 'infrastructure'\nfilter = '/**'\n")
    };
    let server = controller(
        &[
            filter("old", "proxy"),
            filter("new", "middleware"),
            filter("own", "filter+filter"),
        ]
        .concat(),
    )
    .serve();
    assert_eq!(open(&server, "/rooms/a", Some(("x-own", "deny"))).err(), Some(401));
    assert_eq!(ask(&mut enter(&server, "a"), "through"), "through");
}
