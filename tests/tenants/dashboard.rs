//! A host's dashboard in Chromium.

use super::platform::{Platform, assert_other_tenant_is_served, refusal};
use crate::support::Browser;

crate::trials![it_shows_the_tenants];

fn it_shows_the_tenants() -> Result<(), String> {
    let browser = Browser::new()?;
    let platform = Platform::new("limits.memory = '32MiB'\n[management]\nendpoints.web.exposure.include = 'dashboard'");
    platform.tenant("sleepy", "[beans.web]\nsource = 'controller.wasm'");
    platform.tenant(
        "mal",
        "[beans.a]\nsource = 'actor+lifecycle.wasm'\nconfig.on.init = 'fail <img src=x onerror=alert(1)>'",
    );
    let mut host = platform.serve();
    assert_other_tenant_is_served(host.address);
    refusal(&mut host, "mal");
    browser.run("tenants.py", &format!("http://{}", host.address));
    Ok(())
}
