//! The limits on wrong passwords, and what a refusal reveals.

use std::io::Write;

use super::{add_user, app, ask, basic, doorman, post_form, users};
use crate::support::{App, Running, assert_contains, connect, eventually, get, send};

crate::trials![
    wrong_passwords_are_limited_for_each_account_and_each_client,
    the_login_form_is_rate_limited_until_the_period_ends,
    an_accounts_names_share_its_limit,
    concurrent_guesses_do_not_exceed_the_limit,
    a_bean_that_verifies_passwords_is_limited,
    a_filters_refusal_does_not_show_whether_the_password_was_right,
    hashing_has_a_bounded_queue_and_drops_clients_that_have_gone,
    hashing_releases_its_memory
];

/// The period is so long that no counter expires, however slowly a test runs.
const BEHIND_A_PROXY: [&str; 2] = [
    "--server.trusted-proxies=127.0.0.1",
    "--app.security.wrong-logins.period=10d",
];

/// `client` is only sent as a header. Nothing connects to that address.
fn status(server: &Running, client: &str, login: &str) -> u16 {
    ask(
        server,
        "GET /?script=who",
        &[&format!("x-forwarded-for: {client}"), &basic(login)],
    )
    .status
}

fn wrong_passwords_are_limited_for_each_account_and_each_client() {
    let app = app(&users());
    let mut server = app.serve_with(&BEHIND_A_PROXY);
    let statuses =
        |client: &str, count: usize| Vec::from_iter((0..count).map(|_| status(&server, client, "ada:wrong")));

    // One client cannot lock the user out, and learns nothing more once it is refused.
    assert_eq!(statuses("192.0.2.1", 12), [[401; 10].as_slice(), &[429; 2]].concat());
    assert_eq!(status(&server, "192.0.2.1", "ada:lovelace"), 429);
    assert_eq!(status(&server, "192.0.2.1", " ADA:wrong"), 429);
    assert_eq!(status(&server, "192.0.2.1", "bob@example.com:pä:ss"), 200);
    assert_eq!(status(&server, "192.0.2.2", "ada:lovelace"), 200);

    // Many clients exhaust the account's limit, which does not affect a client that the user has logged in from.
    for client in 10..20 {
        assert_eq!(statuses(&format!("192.0.2.{client}"), 1), [401]);
    }
    assert_eq!(status(&server, "192.0.2.99", "ada:lovelace"), 429);
    assert_eq!(status(&server, "192.0.2.2", "ada:lovelace"), 200);

    // The addresses of one /64 are one client.
    let spraying = (0..31).map(|at| status(&server, &format!("2001:db8::{at}"), &format!("user{at}:wrong")));
    assert_eq!(Vec::from_iter(spraying), [[401; 30].as_slice(), &[429]].concat());
    assert_eq!(status(&server, "2001:db8:0:1::1", "user0:wrong"), 401);

    let refused = ask(&server, "GET /", &["x-forwarded-for: 192.0.2.1", &basic("ada:wrong")]);
    assert!((1..=86_400).contains(&refused.header("retry-after").parse::<u32>().unwrap()));
    server.wait_for("A login as \"ada\" from 192.0.2.1 is refused with 429");

    // Without a trusted proxy, the header chooses no other counter.
    let server = app.serve_with(&BEHIND_A_PROXY[1..]);
    let statuses = (0..11).map(|client| status(&server, &format!("192.0.2.{client}"), "ada:wrong"));
    assert_eq!(Vec::from_iter(statuses).last(), Some(&429));
}

fn the_login_form_is_rate_limited_until_the_period_ends() {
    let app = doorman("wrong-logins = { per-account = 2, period = '2s' }");
    let server = app.serve();
    add_user(&server, "eve", "right");
    let post = |password: &str| post_form(&server, "/login", &format!("username=eve&password={password}"), "");
    eventually("it is refused", || post("wrong").status == 429);
    eventually("the user gets in again", || post("right").header("location") == "/");
}

fn concurrent_guesses_do_not_exceed_the_limit() {
    let app = doorman("");
    let server = app.serve_with(&BEHIND_A_PROXY);
    add_user(&server, "eve", "right");
    let address = server.address;
    let count = |login: &str, wanted: u16| {
        std::thread::scope(|scope| {
            let ask = || send(address, "GET /hello/you", &[&basic(login)], b"").unwrap().status;
            let threads = Vec::from_iter((0..40).map(|_| scope.spawn(ask)));
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap())
                .filter(|status| *status == wanted)
                .count()
        })
    };
    assert_eq!(count("eve:right", 200), 40);
    assert_eq!(count("eve:wrong", 429), 30);
}

fn a_bean_that_verifies_passwords_is_limited() {
    let app = doorman("");
    let server = app.serve_with(
        &[
            BEHIND_A_PROXY.as_slice(),
            &["--app.security.wrong-logins.per-account=4"],
        ]
        .concat(),
    );
    add_user(&server, "eve", "right");
    let check = |client: u8, name: &str, password: &str| {
        let from = format!("x-forwarded-for: 192.0.2.{client}");
        let response = ask(&server, &format!("GET /check/{name}?password={password}"), &[&from]);
        if response.status == 200 {
            response.text()
        } else {
            response.status.to_string()
        }
    };
    assert_eq!(check(1, "eve", "right"), "true");
    // A user that does not exist looks the same.
    for (client, name) in [(2, "eve"), (3, "nobody"), (4, "eve")] {
        assert_eq!(
            ["a", "b", "right"].map(|password| check(client, name, password)),
            ["false", "false", "429"]
        );
    }
    // The account's count is full now. The right password is of no use to a new client, which still cannot tell the two apart.
    for (client, name) in [(5, "eve"), (6, "nobody")] {
        assert_eq!(
            ["right", "a", "right"].map(|password| check(client, name, password)),
            ["false", "false", "429"]
        );
    }
    assert_eq!(check(1, "eve", "right"), "true");
}

fn a_filters_refusal_does_not_show_whether_the_password_was_right() {
    let app = App::new(&format!(
        "[beans.web]\nsource = 'controller.wasm'\n[beans.guard]\nsource = 'filter+filter.wasm'\nrole = 'infrastructure'\n\
         [app.security]\npaths = [{{ path = '/hello/admin', roles = ['admin'] }}]\n{}",
        users()
    ));
    let logins = ["ada:lovelace", "bob@example.com:pä:ss", "ada:wrong"];
    let each = |server: &Running, name: &str, order: &str| {
        logins.map(|login| {
            ask(
                server,
                &format!("GET /hello/{name}"),
                &[&basic(login), &format!("x-guard: {order}")],
            )
        })
    };
    let server = app.serve();
    for name in ["you", "admin"] {
        for refusal in each(&server, name, "deny") {
            assert_eq!(
                (refusal.status, refusal.header("www-authenticate").as_str()),
                (401, "Basic")
            );
            assert_contains(&refusal.text(), "\"detail\":\"Unauthorized.\"");
        }
    }
    let statuses = |name, order| each(&server, name, order).map(|response| response.status);
    assert_eq!(statuses("you", "pass"), [200, 200, 401]);
    assert_eq!(statuses("admin", "pass"), [200, 403, 401]);
    // No filter serves a guarded path to a caller without the role.
    assert_eq!(statuses("admin", "answer secret"), [200, 403, 401]);
    assert_eq!(statuses("admin", "target /hello/you")[2], 401);

    // A filter that could forward the request to another server does not even see it.
    let server = app.serve_with(&["--beans.guard.allow.http=http://127.0.0.1:1"]);
    assert_eq!(
        each(&server, "admin", "deny").map(|response| response.header("www-authenticate") == "Basic"),
        [true, false, false]
    );
}

fn hashing_has_a_bounded_queue_and_drops_clients_that_have_gone() {
    // Verifying this hash takes seconds, so the queue does not move.
    let slow = bcrypt::hash("x", 4).unwrap().replacen("$04$", "$14$", 1);
    let app = app(&format!(
        "users.ada.password = '{slow}'\nwrong-logins = {{ per-account = 0, per-client = 0 }}"
    ));
    let mut server = app.serve();
    let queue_capacity = std::thread::available_parallelism().unwrap().get().div_ceil(2) * 65;
    let address = server.address;
    let guess = || {
        let mut stream = connect(address).unwrap();
        write!(stream, "GET / HTTP/1.1\r\nhost: test\r\n{}\r\n\r\n", basic("ada:wrong")).unwrap();
        stream
    };
    let flood = Vec::from_iter((0..queue_capacity + 30).map(|_| guess()));
    server.wait_for("a password cannot be hashed, since too many are waiting");
    drop(flood);
    // The log line is rate-limited, so the first attempt may not produce one.
    eventually("a waiting guess is dropped", || {
        let waiting = [guess(), guess()];
        assert_eq!(get(address, "/?script=who").0, 200);
        drop(waiting);
        server.has_logged("the client has gone while its password waited")
    });
}

fn hashing_releases_its_memory() {
    use argon2::password_hash::PasswordHasher;
    let params = argon2::Params::new(16 << 10, 1, 1, None).unwrap();
    let hash = argon2::Argon2::from(params).hash_password(b"lovelace").unwrap();
    let app = app(&format!("users.ada.password = '{hash}'"));
    let server = app.serve();
    let resident_kib = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
        let line = status.lines().find(|line| line.starts_with("RssAnon:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = resident_kib();
    for _ in 0..5 {
        assert_eq!(status(&server, "", "ada:wrong"), 401);
    }
    assert!(
        resident_kib() < before + (8 << 10),
        "from {before} to {} KiB",
        resident_kib()
    );
    assert_eq!(status(&server, "", "ada:lovelace"), 200);
}

fn an_accounts_names_share_its_limit() {
    let app = doorman("wrong-logins.per-account = 4");
    let server = app.serve_with(&BEHIND_A_PROXY);
    add_user(&server, "eve", "right");
    let guesses = |client: &str, name: &str| {
        let logins = [
            ":a",
            ":b",
            ":right",
            "@example.org:right",
            "@example.org:c",
            "@example.org:d",
        ];
        logins.map(|rest| status(&server, client, &format!("{name}{rest}")))
    };
    assert_eq!(status(&server, "192.0.2.1", "eve:right"), 200);
    // The right password is of no use under the second name, and a user that does not exist looks the same.
    assert_eq!(guesses("192.0.2.2", "eve"), [401, 401, 429, 401, 401, 429]);
    assert_eq!(guesses("192.0.2.3", "nobody"), [401, 401, 429, 401, 401, 429]);
    assert_eq!(status(&server, "192.0.2.4", "eve@example.org:right"), 200);

    // The account's limit is reached now, though neither name's is. Only clients that have logged in before get
    // through.
    for (client, name) in [("192.0.2.5", "eve"), ("192.0.2.6", "eve@example.org")] {
        assert_eq!(status(&server, client, &format!("{name}:wrong")), 401);
    }
    assert_eq!(status(&server, "192.0.2.7", "eve:right"), 401);
    assert_eq!(status(&server, "192.0.2.1", "eve@example.org:right"), 200);
}
