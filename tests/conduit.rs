//! The RealWorld example, on both databases.

use std::process::Command;

use libtest_mimic::Trial;
use serde_json::Value;

use crate::support::{Database, Running, WASMBOOT, on_both, output, repository, send};

pub fn all() -> Vec<Trial> {
    crate::trials![a_token_survives_a_restart_without_a_configured_secret];
    let own = on_both("conduit::its_own_tests_pass", |database| {
        let (code, report, log) = output(wasmboot("test").envs(database.variables()));
        assert!(code == 0 && report.contains("13 passed"), "{report}{log}");
        if let Database::Postgres(_) = database {
            let left = "select count(*) from pg_namespace where nspname like 'wasmboot%'";
            let app = crate::support::App::new("[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default']");
            let mut count = app.command(&["call", "clerk", &format!("perform(\"rows {left}\")")]);
            crate::support::assert_contains(&output(count.envs(database.variables())).1, "count=0");
        }
    });
    trials().into_iter().chain(own).collect()
}

fn wasmboot(command: &str) -> Command {
    let mut wasmboot = Command::new(WASMBOOT);
    wasmboot.args([command, "components/conduit"]).current_dir(repository());
    wasmboot
}

fn a_token_survives_a_restart_without_a_configured_secret() {
    let data = tempfile::tempdir().unwrap();
    let serve = || {
        let mut run = wasmboot("run");
        run.arg("--server.port=0").env("APP_DATA_FOLDER", data.path());
        Running::serving(run)
    };
    let user = br#"{"user": {"username": "ada", "email": "ada@example.com", "password": "long enough"}}"#;
    let answer = send(
        serve().address,
        "POST /api/users",
        &["content-type: application/json"],
        user,
    );
    let answer: Value = serde_json::from_slice(&answer.unwrap().body).unwrap();
    let header = format!("authorization: Token {}", answer["user"]["token"].as_str().unwrap());
    let status = || send(serve().address, "GET /api/user", &[&header], b"").unwrap().status;
    assert_eq!(status(), 200);

    let secret = data.path().join("jwt-secret");
    assert_eq!(
        std::os::unix::fs::MetadataExt::mode(&secret.metadata().unwrap()) & 0o077,
        0
    );
    std::fs::remove_file(secret).unwrap();
    assert_eq!(status(), 401);
}
