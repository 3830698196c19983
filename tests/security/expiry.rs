//! WebSockets and streams of events end with the login that they were opened with.

use super::{SECRET, add_user, ask, basic, doorman, log_in, post_form, serve_on, session_of, sql};
use crate::support::{App, Running, Server, send};
use crate::web::sockets::{self, next};

crate::trials![
    an_idle_socket_and_a_stream_close_when_their_token_expires,
    a_socket_gets_nothing_after_a_logout_on_any_replica,
    an_idle_socket_closes_when_its_session_expires,
    a_socket_closes_when_a_custom_login_ends,
    a_socket_closes_when_its_user_or_roles_change
];

type Socket = tokio_tungstenite::tungstenite::WebSocket<std::net::TcpStream>;

fn enter(server: &Running, header: &str) -> Socket {
    let (name, value) = header.split_once(": ").unwrap();
    let name = if name == "cookie" { "cookie" } else { "authorization" };
    let mut socket = sockets::open(server, "/rooms/a", Some((name, value))).unwrap();
    assert_eq!(next(&mut socket), "welcome to a");
    socket
}

fn announce(server: &Running, text: &str) {
    let response = send(server.address, &format!("POST /rooms/a?text={text}"), &[], b"");
    assert_eq!(response.unwrap().status, 200);
}

fn with_a_form() -> App {
    App::new("[beans.web]\nsource = 'controller.wasm'\n[app.security]\nform = true\nusers.ada.password = 'lovelace'")
}

fn an_idle_socket_and_a_stream_close_when_their_token_expires() {
    let app = doorman(&format!(
        "users.ada.password = 'lovelace'\njwt = {{ secret = '{SECRET}', clock-skew = 0 }}"
    ));
    let server = app.serve_with(&["--beans.web.limits.timeout=0"]);
    let token = |seconds: u32| {
        let token = ask(
            &server,
            &format!("POST /tokens?seconds={seconds}"),
            &[&basic("ada:lovelace")],
        );
        format!("authorization: Bearer {}", token.text())
    };
    let mut lasting = enter(&server, &token(600));
    let brief = token(4);
    let mut socket = enter(&server, &brief);
    let events = ask(&server, "GET /ticks?count=3000", &[&brief]).text();
    assert!(
        events.contains("data: 0\n") && !events.contains("data: 2999\n"),
        "{events}"
    );
    assert_eq!(next(&mut socket), "1008 the token has expired");
    announce(&server, "news");
    assert_eq!(next(&mut lasting), "news");
}

fn a_socket_gets_nothing_after_a_logout_on_any_replica() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = with_a_form();
    let alone = app.serve();
    let replicas = [(); 2].map(|()| serve_on(&redis, &app, &[]));
    for (server, other) in [(&alone, &alone), (&replicas[0], &replicas[1])] {
        let session = log_in(server, "ada", "lovelace");
        let mut socket = enter(server, &session);
        announce(server, "before");
        assert_eq!(next(&mut socket), "before");
        post_form(other, "/logout", "", &session);
        announce(server, "after");
        assert_eq!(next(&mut socket), "1008 the login has ended");
    }
    Ok(())
}

fn an_idle_socket_closes_when_its_session_expires() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = with_a_form();
    let brief = ["--server.session.timeout=3s"];
    let servers = [app.serve_with(&brief), serve_on(&redis, &app, &brief)];
    for mut socket in servers
        .each_ref()
        .map(|server| enter(server, &log_in(server, "ada", "lovelace")))
    {
        assert_eq!(next(&mut socket), "1008 the login has ended");
    }
    Ok(())
}

fn a_socket_closes_when_a_custom_login_ends() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = App::new("[beans.web]\nsource = 'controller.wasm'");
    for server in [app.serve(), serve_on(&redis, &app, &[])] {
        let session = session_of(&ask(&server, "GET /session/set?text=ada", &[]));
        let session = session_of(&ask(&server, "GET /session/renew", &[&session]));
        let mut socket = enter(&server, &session);
        ask(&server, "GET /session/invalidate", &[&session]);
        announce(&server, "after");
        assert_eq!(next(&mut socket), "1008 the login has ended");
    }
    Ok(())
}

fn a_socket_closes_when_its_user_or_roles_change() {
    let app = doorman("");
    let server = app.serve();
    sql(&server, "create table roles (name text, role text)");
    sql(&server, "insert into roles values ('bob', 'admin')");
    for name in ["ada", "bob", "token t7"] {
        add_user(&server, name, "right");
    }
    let headers = [
        log_in(&server, "ada", "right"),
        basic("ada:right"),
        "authorization: Bearer t7".to_owned(),
        basic("bob:right"),
    ];
    let mut all = headers.map(|header| enter(&server, &header));
    let mut quiet = enter(&server, "authorization: Bearer t7");
    assert_eq!(all.each_mut().map(|socket| sockets::ask(socket, "session")), [""; 4]);

    sql(&server, "delete from users where name <> 'bob'");
    sql(&server, "delete from roles");
    let ended = "1008 the login has ended";
    assert_eq!(
        all.each_mut().map(|socket| sockets::ask(socket, "session")),
        [ended, ended, ended, "1008 the roles have changed"]
    );
    assert_eq!(next(&mut quiet), ended);
}
