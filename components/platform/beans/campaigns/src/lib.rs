//! The platform's campaigns. Each tenant that calls gets an instance of its own, which knows only that tenant's.

use wasmboot_sdk::context;
use wasmboot_sdk::prelude::*;

bindings!();

#[derive(Default)]
struct Campaigns {
    current: Option<Campaign>,
}

#[bean(scope = "tenant")]
impl campaigns::Guest for Campaigns {
    #[init]
    fn load(&mut self) -> Result<(), String> {
        let tenant = context::tenant().ok_or("no tenant is calling")?;
        let setting = |key: &str| context::config(&format!("{tenant}.{key}"));
        if let Some(title) = setting("title") {
            let percent_off = setting("percent-off").and_then(|text| text.parse().ok());
            let percent_off = percent_off.ok_or(format!("set `campaigns.{tenant}.percent-off` to a whole number"))?;
            self.current = Some(Campaign { title, percent_off });
        }
        Ok(())
    }

    fn current(&self) -> Option<Campaign> {
        self.current.clone()
    }
}
