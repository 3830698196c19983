//! Which components get the default database and bucket without a grant.

use std::fs;

use serde_json::{Value, json};

use crate::support::{App, assert_contains, get, guests, output, repository, succeed};

crate::trials![
    a_project_has_the_default_database_also_in_a_package,
    a_prebuilt_file_in_a_package_gets_no_default_grant,
    a_tenants_components_get_the_default_grant_and_the_templates_do_not,
];

fn a_project_has_the_default_database_also_in_a_package() {
    let guests = repository().join("tests/guests");
    let app = App::new(&format!(
        "[beans.clerk]\nsource = {:?}\n[beans.keeper]\nsource = {:?}",
        guests.join("clerk"),
        guests.join("keeper")
    ));
    succeed(&mut app.command(&["package", "-o", "app.wapp"]));
    for application in ["app.toml", "app.wapp"] {
        let report = succeed(&mut app.command(&["check", application, "--format=json"]));
        let report: Value = serde_json::from_str(&report).unwrap();
        let access = |bean: usize| &report["beans"][bean]["database"];
        assert_eq!(access(0), &json!({ "datasources": ["default"], "buckets": [] }));
        assert_eq!(access(1), &json!({ "datasources": [], "buckets": ["default"] }));

        let call = |bean, function| succeed(&mut app.command(&["call", application, bean, function]));
        assert_eq!(call("clerk", r#"perform("rows select 1 as n")"#), "ok(\"(n=1)\")\n");
        assert_contains(&call("keeper", r#"first("", "add n 0")"#), "ok(\"0\")");
    }
}

/// A package stores a project as a folder with `component.wasm`, but anyone can give a prebuilt file that name.
fn a_prebuilt_file_in_a_package_gets_no_default_grant() {
    let app = App::new("[beans.vendor]\nsource = 'vendor/component.wasm'\nprofile = 'later'");
    app.write("vendor/component.wasm", guests::guest("clerk").unwrap());
    app.write("elsewhere/component.wasm", guests::guest("clerk").unwrap());
    succeed(&mut app.command(&["package", "-o", "app.wapp"]));
    let elsewhere = format!("--beans.vendor.source={}", app.path("elsewhere").display());
    for more in [&[][..], &[elsewhere.as_str()]] {
        let mut check = app.command(&["check", "app.wapp", "--app.profiles.active=later"]);
        let (code, text, log) = output(check.args(more));
        assert_ne!(code, 0);
        assert_contains(&(text + &log), "`vendor` imports wasmboot:data/sql, and is granted no");
    }
}

fn a_tenants_components_get_the_default_grant_and_the_templates_do_not() {
    let host = App::new("[tenants]\ndir = 'tenants'\nroute = 'path'\ntemplate = 'template/app.toml'");
    let template = "[beans.clerk]\nsource = 'clerk.wasm'\nfunctions.perform.route = 'GET /do'";
    for (folder, manifest) in [
        ("template", template),
        ("tenants/plain", ""),
        ("tenants/granting", "beans.clerk.allow.datasources = ['default']"),
        ("tenants/bringing", "beans.clerk.source = 'clerk.wasm'"),
    ] {
        fs::create_dir_all(host.path(folder)).unwrap();
        guests::write_guests(&host.path(folder), manifest);
        host.write(&format!("{folder}/app.toml"), manifest);
    }
    let mut running = host.serve_with(&["--tenants.limits.start-time=10m", "--tenants.limits.compile-time=10m"]);
    let select = |tenant: &str| get(running.address, &format!("/{tenant}/do?script=rows+select+1+as+n"));
    assert_eq!(select("granting"), (200, "(n=1)".to_owned()));
    assert_eq!(select("bringing"), (200, "(n=1)".to_owned()));
    assert_eq!(select("plain").0, 503);
    running.wait_for("The tenant plain cannot start");
}
