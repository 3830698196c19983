//! CORS response headers.

use super::{app, ask};
use crate::support::{assert_contains, output};

crate::trials![cors_answers_as_a_browser_reads_it];

fn cors_answers_as_a_browser_reads_it() {
    let app = app(
        "[server.cors]\nallowed-origins = ['https://app.example']\nallowed-methods = ['GET']\nexposed-headers = ['*']",
    );
    let origin = ["origin: https://app.example"];
    let exposed = |server| ask(server, "GET /?script=who", &origin).header("access-control-expose-headers");
    let server = app.serve();
    let trusting = app.serve_with(&["--server.cors.allow-credentials=true"]);
    assert_eq!(
        [&server, &trusting].map(exposed),
        ["*", "content-type, vary, x-request-id"]
    );

    assert_eq!(
        ask(
            &server,
            "OPTIONS /",
            &[origin[0], "access-control-request-method: HEAD"]
        )
        .status,
        204
    );
    let without_an_origin = ask(&server, "OPTIONS /", &["access-control-request-method: GET"]);
    assert_eq!(without_an_origin.header("allow"), "GET, HEAD, OPTIONS");

    assert_contains(
        &output(&mut app.command(&["check", "--server.cors.exposed-headers=etag location"])).2,
        "\"etag location\" in `server.cors.exposed-headers` is not one name",
    );
}
