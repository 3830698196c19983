//! The executable, the image that holds it, and the Kubernetes objects that run that.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use serde_json::Value;

use super::{package_the_shop, ready, succeed};
use crate::support::{App, Running, assert_contains, get, output, send, tools};

crate::trials![
    the_executable_needs_nothing_else,
    the_image_runs_in_a_chroot_without_being_root,
    the_kubernetes_objects_fit_the_schema_and_the_application,
    an_application_that_broadcasts_gets_one_replica,
];

fn use_the_shop(mut command: Command) {
    command.args(["--server.port=0", "--server.address=127.0.0.1"]);
    let server = ready(Running::serving(command));
    let order = r#"{"customer":{"name":"Ada","email":"ada@example.com","address":"1 Tea Lane"},"items":[{"id":"tea","quantity":1}]}"#;
    assert_eq!(
        send(
            server.address,
            "POST /api/orders",
            &["content-type: application/json"],
            order.as_bytes()
        )
        .unwrap()
        .status,
        201
    );
    assert_eq!(
        ["/", "/shop.css", "/actuator/health"].map(|path| get(server.address, path).0),
        [200; 3]
    );
    let log = server.stop();
    assert!(!log.contains("Compiled") && !log.contains("WARN"), "{log}");
}

fn the_executable_needs_nothing_else() -> Result<(), String> {
    let [bin, empty, temporary] = [(); 3].map(|()| tempfile::tempdir().unwrap());
    let program = bin.path().join("shop");
    package_the_shop(&program, &["--executable"]);
    let shop = |arguments: &[&str]| {
        let mut command = Command::new(&program);
        command
            .args(arguments)
            .current_dir(&empty)
            .env_clear()
            .env("PATH", "")
            .env("HOME", "/dev/null")
            .env("TMPDIR", temporary.path());
        command
    };
    use_the_shop(shop(&[]));
    assert!(empty.path().join("data/default.db").exists());
    assert_contains(&succeed(&mut shop(&["call", "catalog", "products()"])), "in-stock: 19");
    assert_eq!(
        succeed(&mut shop(&["env", "shop.currency", "--shop.currency=CHF"])),
        "CHF\n"
    );
    assert_contains(&succeed(&mut shop(&["--help"])), "Usage: shop [run]");
    assert_eq!(output(&mut shop(&["new", "other"])).0, 2);

    // Another program's machine code is not trusted.
    let mut wasmboot = Command::new(crate::support::WASMBOOT);
    wasmboot
        .arg("call")
        .arg(&program)
        .args(["catalog", "products()"])
        .current_dir(&empty)
        .env("WASMBOOT_CACHE_DIR", temporary.path());
    assert_contains(&output(&mut wasmboot).2, "Compiled");
    Ok(())
}

fn the_image_runs_in_a_chroot_without_being_root() -> Result<(), String> {
    let umoci = tools::on_path("umoci")?;
    let folder = tempfile::tempdir().unwrap();
    let is_root = rustix::process::geteuid().is_root();
    if !is_root
        && !Command::new("unshare")
            .args(["--map-root-user", "true"])
            .status()
            .is_ok_and(|status| status.success())
    {
        return Err("it needs root, or user namespaces".to_owned());
    }
    package_the_shop(
        &folder.path().join("shop.tar"),
        &[
            "--image",
            "--tag=example.com/team/shop:1.2",
            "--shop.currency=CHF",
            "--mail.password=not-in-there",
        ],
    );
    tar::Archive::new(fs::File::open(folder.path().join("shop.tar")).unwrap())
        .unpack(folder.path().join("layout"))
        .unwrap();
    succeed(
        Command::new(umoci)
            .args(["unpack", "--image", "layout:1.2", "bundle"])
            .args((!is_root).then_some("--rootless"))
            .current_dir(&folder),
    );

    let root = folder.path().join("bundle/rootfs");
    let config = fs::read_to_string(folder.path().join("bundle/config.json")).unwrap();
    let process = config.parse::<Value>().unwrap()["process"].clone();
    let texts = |key: &str| {
        process[key]
            .as_array()
            .unwrap()
            .iter()
            .map(|text| text.as_str().unwrap())
    };
    assert_eq!(
        Vec::from_iter(texts("args")),
        ["/usr/local/bin/shop", "--shop.currency=CHF"]
    );
    assert!(root.join("usr/share/zoneinfo/Europe/Berlin").exists() && !root.join("bin").exists());
    let mut chroot = Command::new(tools::on_path("unshare")?);
    if is_root {
        assert_eq!(process["user"]["uid"], 65_532);
        chroot.args(["--setuid=65532", "--setgid=65532"]);
    } else {
        chroot.arg("--map-root-user");
    }
    chroot
        .arg("--root")
        .arg(&root)
        .args(["--wd", process["cwd"].as_str().unwrap()])
        .args(texts("args"));
    chroot
        .env_clear()
        .envs(texts("env").filter_map(|variable| variable.split_once('=')));
    use_the_shop(chroot);
    assert_ne!(root.join("app/data/default.db").metadata().unwrap().uid(), 0);
    Ok(())
}

fn the_kubernetes_objects_fit_the_schema_and_the_application() -> Result<(), String> {
    let validate = tools::from_pypi("kubernetes-validate==1.37.0")?.join("kubernetes-validate");
    let app = App::new(
        "app.name = 'No'\n[beans.web]\nsource = 'clerk.wasm'\nallow.datasources = ['default']\nfunctions.perform.route = 'GET /do'",
    );
    let is_valid = || {
        output(
            Command::new(&validate)
                .args(["--strict", "k8s.yaml"])
                .current_dir(app.folder()),
        )
        .0 == 0
    };
    let objects = |options: &[&str]| {
        succeed(
            app.command(&["package", "--kubernetes", "-o", "k8s.yaml"])
                .args(options),
        );
        let text = fs::read_to_string(app.path("k8s.yaml")).unwrap();
        assert!(is_valid(), "{text}");
        (
            Vec::from_iter(text.lines().filter_map(|line| line.strip_prefix("kind: "))).join(" "),
            text,
        )
    };
    let (kinds, text) = objects(&[]);
    assert!(
        kinds == "Deployment PersistentVolumeClaim Service"
            && text.contains("replicas: 1")
            && text.contains("Recreate"),
        "{text}"
    );
    assert_eq!(objects(&["--app.web=none"]).0, "Job PersistentVolumeClaim");

    let (kinds, text) = objects(&[
        "--tag=example.com/till:2",
        "--app.datasource.url=postgres://ada:not-in-there@db/till",
        "--app.lifecycle.timeout-per-shutdown-phase=10s",
        "--management.endpoints.web.base-path=/ops",
        "--server.port=9090",
        "--shop.motto=a: \"b\" $(HOME)",
    ]);
    assert_eq!(kinds, "Deployment Service");
    assert!(
        text.contains("key: \"APP_DATASOURCE_URL\"")
            && !text.contains("not-in-there")
            && !text.contains("mountPath: /app"),
        "{text}"
    );
    assert_contains(
        &output(&mut app.command(&["package", "--kubernetes", super::ALL])).2,
        "set `management.token`",
    );
    for part in [
        "replicas: 2",
        "image: \"example.com/till:2\"",
        "GracePeriodSeconds: 40",
        "progressDeadlineSeconds: 2147483647",
        "failureThreshold: 2147483647",
        "\"/ops/health/readiness\"",
        "drain-delay=5s",
        "management.server.port=9091",
        r#"a: \"b\" $$(HOME)"#,
    ] {
        assert_contains(&text, part);
    }
    app.write("k8s.yaml", text.replace("livenessProbe", "livelyProbe"));
    assert!(!is_valid());
    Ok(())
}

/// With two, a broadcast would miss the other's clients.
fn an_application_that_broadcasts_gets_one_replica() {
    for (bean, replicas) in [("'controller.wasm'", 1), ("'handler.wasm'", 2)] {
        let app = App::new(&format!("app.name = 'chat'\nbeans.web.source = {bean}"));
        let redis = "--app.redis.url=redis://127.0.0.1:1";
        succeed(&mut app.command(&["package", "--kubernetes", "-o", "k8s.yaml", redis]));
        let text = fs::read_to_string(app.path("k8s.yaml")).unwrap();
        assert_contains(&text, &format!("replicas: {replicas}"));
    }
}
