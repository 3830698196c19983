//! The shop's pages in Chromium.

use crate::shop::serve_below_a_path;
use crate::support::Browser;

crate::trials![two_customers_use_the_storefront];

fn two_customers_use_the_storefront() -> Result<(), String> {
    let browser = Browser::new()?;
    let server = serve_below_a_path(&["--catalog.stock=3"]);
    browser.run("storefront.py", &format!("http://{}/shop", server.address));
    let log = server.stop();
    assert!(!log.contains("ERROR"), "{log}");
    Ok(())
}
