//! A host's dashboard in Chromium. The screenshots stay in the target folder's `tmp/screenshots`.

use std::process::Command;

use super::platform::{Platform, assert_unharmed, refusal};
use crate::support::{output, repository, tools};

pub fn trials() -> Vec<libtest_mimic::Trial> {
    vec![tools::trial("dashboard::it_shows_the_tenants", it_shows_the_tenants)]
}

fn it_shows_the_tenants() -> Result<(), String> {
    let (chromium, python) = (
        tools::on_path("chromium")?,
        tools::from_pypi(tools::PLAYWRIGHT)?.join("python"),
    );
    let platform = Platform::new("limits.memory = '32MiB'\n[management]\nendpoints.web.exposure.include = 'dashboard'");
    platform.tenant("sleepy", "[beans.web]\nsource = 'controller.wasm'");
    platform.tenant(
        "mal",
        "[beans.a]\nsource = 'actor+lifecycle.wasm'\nconfig.on.init = 'fail <img src=x onerror=alert(1)>'",
    );
    let (mut host, mut script) = (platform.serve(), Command::new(python));
    assert_unharmed(host.address);
    refusal(&mut host, "mal");
    script
        .arg(repository().join("tests/browser/tenants.py"))
        .arg(chromium)
        .arg(format!("http://{}", host.address));
    let (code, text, log) = output(script.arg(concat!(env!("CARGO_TARGET_TMPDIR"), "/screenshots")));
    assert_eq!(code, 0, "{text}{log}");
    Ok(())
}
