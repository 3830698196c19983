//! The format of sessions in Redis. `production` tests how replicas share them.

use super::controller;
use crate::support::{Running, Server, get, send};

crate::trials![a_later_format_is_refused_and_left_to_expire];

fn a_later_format_is_refused_and_left_to_expire() -> Result<(), String> {
    let redis = Server::redis()?;
    let app = controller("");
    let mut command = app.command(&["run", "--server.port=0"]);
    command.envs(redis.variables());
    let mut server = Running::serving(command);
    let made = send(server.address, "GET /session/set?text=a", &[], b"").unwrap();
    let cookie = format!("cookie: {}", made.header("set-cookie"));
    let key = redis.redis_cli(&["keys", "application:session:*"]);
    let key = key.trim();
    let seconds_left = || redis.redis_cli(&["ttl", key]).trim().parse::<i64>().unwrap();
    let status = |server: &Running| {
        send(server.address, "GET /session/get", &[&cookie], b"")
            .unwrap()
            .status
    };

    redis.redis_cli(&["expire", key, "900"]);
    assert_eq!(status(&server), 200);
    assert!(seconds_left() > 900);

    // This session has no field of the current format but the version.
    redis.redis_cli(&["del", key]);
    redis.redis_cli(&["hset", key, "version", "2", "other", "1"]);
    redis.redis_cli(&["expire", key, "900"]);
    assert_eq!(status(&server), 503);
    server.wait_for("is of the format 2, and this wasmboot reads 1; run the later wasmboot");
    assert!((1..=900).contains(&seconds_left()));
    assert_eq!(redis.redis_cli(&["hlen", key]).trim(), "2");
    assert_eq!(get(server.address, "/session/get").0, 200);
    Ok(())
}
