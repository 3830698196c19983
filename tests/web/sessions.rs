//! A session's id, its end, and the cap on their number.

use super::controller;
use crate::support::{Running, send};

crate::trials![
    the_server_chooses_the_session_id_and_can_renew_it,
    a_sessions_beans_end_with_it,
    a_flood_of_new_sessions_logs_nobody_out
];

const TALLY: &str = "[beans.tally]\nsource = 'tally+lifecycle.wasm'\nscope = 'session'\n";

/// Returns the body, and the session's cookie if the response sets it.
fn visit(server: &Running, path: &str, cookie: &str) -> (String, String) {
    let response = send(
        server.address,
        &format!("GET {path}"),
        &[&format!("cookie: {cookie}")],
        b"",
    )
    .unwrap();
    let set = response.header("set-cookie");
    (
        response.text(),
        set.split([';', ' '])
            .find(|part| part.starts_with("SESSION="))
            .unwrap_or_default()
            .to_owned(),
    )
}

fn the_server_chooses_the_session_id_and_can_renew_it() {
    let server = controller("[server.session]\nmax-size = 200").serve();
    assert_eq!(visit(&server, "/session/get", "").1, "");
    let (_, first) = visit(&server, "/session/set?text=kept", "SESSION=chosen");
    assert!(
        first.len() > 50 && visit(&server, "/session/get", "SESSION=chosen").0.is_empty(),
        "{first}"
    );
    assert!(
        visit(&server, &format!("/session/set?text={}", "a".repeat(200)), &first)
            .0
            .contains("\"status\":500")
    );
    let (_, second) = visit(&server, "/session/renew", &first);
    assert_eq!(
        [&first, &second].map(|cookie| visit(&server, "/session/get", cookie).0),
        ["", "kept"]
    );
    assert_eq!(
        visit(&server, "/session/invalidate", &second),
        (String::new(), "SESSION=".to_owned())
    );
    assert_eq!(visit(&server, "/session/get", &second).0, "");
}

fn a_sessions_beans_end_with_it() {
    let app = controller(TALLY);
    let mut server = app.serve();
    let first = visit(&server, "/count", "").1;
    let second = visit(&server, "/count", "").1;
    assert_eq!(visit(&server, "/count", &first).0, "4");
    visit(&server, "/session/invalidate", &first);
    server.wait_for("ended at 4");
    assert_eq!(
        [visit(&server, "/count", &second).0, visit(&server, "/count", &second).0],
        ["4", "6"]
    );
    assert!(server.stop().contains("ended at 6"));

    let mut server = app.serve_with(&["--server.session.timeout=200ms"]);
    let (_, cookie) = visit(&server, "/count", "");
    server.wait_for("ended at 2");
    assert_eq!(visit(&server, "/count", &cookie).0, "2");

    let mut server = app.serve_with(&["--beans.tally.scope=request"]);
    visit(&server, "/count", "");
    server.wait_for("ended at 2");
}

fn a_flood_of_new_sessions_logs_nobody_out() {
    let mut server = controller(&format!("{TALLY}[server.session]\nmax = 3")).serve();
    let (_, regular) = visit(&server, "/count", "");
    visit(&server, "/count", &regular);
    let flood: Vec<_> = (0..10).map(|_| visit(&server, "/count", "").1).collect();
    server.wait_for("There are 3 sessions");
    for _ in 0..8 {
        server.wait_for("ended at 2");
    }
    assert_eq!(
        [&regular, &flood[9], &flood[0]].map(|cookie| visit(&server, "/count", cookie).0),
        ["6", "4", "2"]
    );
}
