//! Responses of registries, both those that follow the OCI distribution specification and those that break it.

use std::fs;

use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};

use super::hex;
use super::registries::{count, wasmboot};
use crate::support::{App, Mock, answer, assert_contains, guests, output, succeed};

crate::trials![
    a_token_is_fetched_once_and_does_not_follow_a_redirect,
    digests_may_be_of_sha_512,
    an_artifact_that_is_not_one_component_is_refused_with_the_reason,
    a_failed_pull_reports_the_registrys_message,
    a_failed_push_reports_the_registrys_message,
    an_unwritable_cache_is_skipped,
    a_tenant_is_deployed_from_a_registry,
];

fn tally() -> Vec<u8> {
    guests::guest("tally").unwrap()
}

fn layer(media: &str, bytes: &[u8]) -> Value {
    json!({ "mediaType": media, "digest": format!("sha256:{}", hex(&Sha256::digest(bytes))), "size": bytes.len() })
}

fn manifest(layers: &[Value]) -> String {
    json!({ "schemaVersion": 2, "layers": layers }).to_string()
}

/// Starts a registry that sends these responses for every manifest and every blob.
fn registry(manifest: Vec<u8>, blob: Vec<u8>) -> Mock {
    Mock::new(move |head, _| match head {
        _ if head.contains("/manifests/") => manifest.clone(),
        _ if head.contains("/blobs/") => blob.clone(),
        _ => answer("200 OK", "{}"),
    })
}

fn registry_with(manifest: &str, blob: &[u8]) -> Mock {
    registry(answer("200 OK", manifest), answer("200 OK", blob))
}

fn app_using(registry: &Mock, version: &str) -> App {
    let address = registry.address;
    App::new(&format!(
        "# tally.wasm\nbeans.bean.source = 'oci://{address}/team/bean{version}'"
    ))
}

fn error_response(status: &str, code: &str, message: &str) -> Vec<u8> {
    answer(
        status,
        json!({ "errors": [{ "code": code, "message": message }] }).to_string(),
    )
}

fn a_token_is_fetched_once_and_does_not_follow_a_redirect() {
    let tokens = Mock::new(|_, _| answer("200 OK", r#"{"access_token":"granted"}"#));
    let storage = Mock::new(|_, _| answer("200 OK", tally()));
    let realm = tokens.address;
    let elsewhere = storage.address;
    let registry = Mock::new(move |head, _| match head {
        _ if !head.contains("authorization: Bearer granted") => answer(
            &format!("401 Unauthorized\r\nwww-authenticate: Bearer realm=\"http://{realm}/token\",service=\"test\""),
            "",
        ),
        _ if head.contains("/manifests/") => answer("200 OK", manifest(&[layer("application/wasm", &tally())])),
        _ => answer(
            &format!("307 Temporary Redirect\r\nlocation: http://{elsewhere}/signed"),
            "",
        ),
    });
    let app = app_using(&registry, ":1");
    let login = json!({ "auths": { registry.address.to_string(): { "username": "ada", "password": "lovelace" } } });
    app.write("docker/config.json", login.to_string());
    assert_eq!(count(&app), "1\n");
    let asked = tokens.heads();
    let fetched = storage.heads();
    assert_eq!((asked.len(), fetched.len()), (1, 1));
    assert_contains(&asked[0], "scope=repository%3Ateam%2Fbean%3Apull&service=test");
    assert_contains(&asked[0], "authorization: Basic ");
    assert!(!fetched[0].contains("authorization"), "{fetched:?}");
}

fn digests_may_be_of_sha_512() {
    let digest = |bytes: &[u8]| format!("sha512:{}", hex(&Sha512::digest(bytes)));
    let text =
        manifest(&[json!({ "mediaType": "application/wasm", "digest": digest(&tally()), "size": tally().len() })]);
    let registry = registry_with(&text, &tally());
    let app = app_using(&registry, &format!("@{}", digest(text.as_bytes())));
    assert_eq!(count(&app), "1\n");
    let requests = registry.heads().len();
    assert_eq!((count(&app).as_str(), registry.heads().len()), ("1\n", requests));
    let other = app_using(&registry, &format!("@{}", digest(b"other")));
    assert_contains(&count(&other), "does not fit its digest");
}

fn an_artifact_that_is_not_one_component_is_refused_with_the_reason() {
    let good = layer("application/wasm", &tally());
    let with = |key: &str, value: Value| {
        let mut changed = good.clone();
        changed[key] = value;
        manifest(&[changed])
    };
    for (text, reason) in [
        (
            json!({ "schemaVersion": 2, "manifests": [good] }).to_string(),
            "is an index of manifests",
        ),
        ("<html>Sign in".to_owned(), "is not an OCI manifest"),
        (manifest(&[]), "is not one layer"),
        (
            manifest(&[good.clone(), layer("text/plain", b"more")]),
            "but [application/wasm, text/plain]",
        ),
        (
            with("mediaType", "application/vnd.wasmboot.package.v2+zip".into()),
            "of a later format",
        ),
        (with("digest", "../../other".into()), "without a digest"),
        (with("size", (1_u64 << 40).into()), "larger than the limit of 512 MiB"),
        (with("size", 10.into()), "does not fit its digest or its size"),
        (
            with("digest", layer("", b"other")["digest"].clone()),
            "does not fit its digest",
        ),
    ] {
        let app = app_using(&registry_with(&text, &tally()), ":1");
        assert_contains(&count(&app), reason);
        assert!(!app.path("wasmboot.lock").exists(), "{reason}");
    }
}

fn a_failed_pull_reports_the_registrys_message() {
    let found = answer("200 OK", manifest(&[layer("application/wasm", &tally())]));
    let with_manifest_response = |answer| registry(answer, Vec::new());
    for (registry, parts) in [
        (
            with_manifest_response(error_response(
                "429 Too Many Requests",
                "TOOMANYREQUESTS",
                "100 pulls in six hours",
            )),
            ["too many requests", "it says: 100 pulls in six hours"],
        ),
        (
            with_manifest_response(error_response("403 Forbidden", "DENIED", "blocked by a policy")),
            ["it says: blocked by a policy", "no credentials were sent: the helper"],
        ),
        (
            with_manifest_response(error_response("400 Bad Request", "OF_A_LATER_VERSION", "novel")),
            ["has failed for", "it says: novel"],
        ),
        (
            with_manifest_response(answer("502 Bad Gateway", "<html>")),
            ["it answers 502", "try again"],
        ),
        (
            registry(found, error_response("404 Not Found", "BLOB_UNKNOWN", "collected")),
            ["does not have", "it says: collected"],
        ),
    ] {
        let app = app_using(&registry, ":1");
        app.write("docker/config.json", r#"{"credsStore":"not-installed"}"#);
        let log = count(&app);
        for part in parts.iter() {
            assert_contains(&log, part);
        }
    }
}

fn a_failed_push_reports_the_registrys_message() {
    for (upload_response, reason) in [
        (
            error_response("404 Not Found", "NAME_UNKNOWN", "no such repository"),
            "create it in the registry first",
        ),
        (
            error_response("403 Forbidden", "DENIED", "the quota is used up"),
            "it says: the quota is used up",
        ),
        (
            answer("202 Accepted\r\nlocation: not a place", ""),
            "an answer that cannot be followed",
        ),
    ] {
        let registry = Mock::new(move |head, _| {
            if head.starts_with("POST") {
                upload_response.clone()
            } else {
                answer("404 Not Found", "")
            }
        });
        let app = app_using(&registry, ":1");
        let reference = format!("oci://{}/team/bean:1", registry.address);
        let (code, _, log) = output(&mut wasmboot(&app, &["push", "tally.wasm", &reference]));
        assert_eq!(code, 1, "{log}");
        assert_contains(&log, reason);
    }
}

fn an_unwritable_cache_is_skipped() {
    let own = layer("application/wasm", &tally());
    let registry = registry_with(&manifest(std::slice::from_ref(&own)), &tally());
    let app = app_using(&registry, ":1");
    let name = own["digest"].as_str().unwrap().replace(':', "-");
    app.write(&format!("cache/registry/{name}.wasm/in-the-way"), "");
    fs::create_dir(app.path("tmp")).unwrap();
    let build = |temporary| output(wasmboot(&app, &["build"]).env("TMPDIR", app.path(temporary)));
    assert_contains(
        &build("app.toml").2,
        "neither the cache nor the temporary files can be written",
    );
    assert_contains(&build("tmp").1, "tmp/wasmboot-registry-");
    let requests = registry.heads().len();
    assert_eq!((build("tmp").0, registry.heads().len()), (0, requests));
}

fn a_tenant_is_deployed_from_a_registry() {
    let app = App::new("beans.bean.source = 'tally.wasm'");
    succeed(&mut app.command(&["package", "-o", "a.wapp"]));
    let package = fs::read(app.path("a.wapp")).unwrap();
    let registry = registry_with(
        &manifest(&[layer("application/vnd.wasmboot.package.v1+zip", &package)]),
        &package,
    );
    let host = Mock::new(|_, _| answer("200 OK", r#"{"version":7}"#));
    let reference = format!("oci://{}/acme:1", registry.address);
    let url = format!("http://{}", host.address);
    let deployed = succeed(&mut wasmboot(
        &app,
        &["tenant", "deploy", "acme", &reference, "--url", &url],
    ));
    assert_eq!(deployed, "acme is at version 7\n");
    assert_contains(&host.heads()[0], "PUT /actuator/tenants/acme ");
}
