//! What a cart costs: its list price, less a discount on everything.

use wasmboot_sdk::prelude::*;

bindings!();

#[derive(Settings)]
struct Config {
    /// The discount on every order.
    #[setting(default = 0, max = 100)]
    percent_off: u64,
}

struct Pricing;

#[bean(scope = "pooled")]
impl pricing::Guest for Pricing {
    fn quote(_items: Vec<Item>, list_price: Price) -> Offer {
        let percent = Config::get().percent_off;
        Offer {
            total: Price {
                cents: list_price.cents * (100 - percent) / 100,
                ..list_price
            },
            reason: (percent > 0).then(|| format!("{percent}%")),
        }
    }
}
