//! The products and their stock. It is a singleton, so every request sees the same.

use wasmboot_sdk::messages;
use wasmboot_sdk::prelude::*;

bindings!();

const RANGE: [(&str, u64); 6] = [
    ("tea", 450),
    ("mug", 1200),
    ("pot", 3900),
    ("matcha", 1850),
    ("whisk", 1400),
    ("honey", 690),
];

#[derive(Settings)]
struct Config {
    /// How many of each product there are at the start.
    #[setting(default = 20)]
    stock: u32,
    /// An ISO 4217 code, such as EUR.
    #[setting(pattern = "[A-Z]{3}")]
    currency: String,
}

#[derive(Default)]
struct Catalog {
    /// In the order of `RANGE`.
    stock: [u32; RANGE.len()],
}

fn price(cents: u64) -> Price {
    let currency = Config::get().currency.clone();
    Price { cents, currency }
}

#[bean]
impl catalog::Guest for Catalog {
    #[init]
    fn fill_shelves(&mut self) {
        self.stock.fill(Config::get().stock);
        info!("Stocked {} each of {} products", Config::get().stock, RANGE.len());
    }

    #[destroy]
    fn take_stock(&self) {
        info!(
            "Closing with {} items left",
            self.stock.iter().copied().map(u64::from).sum::<u64>()
        );
    }

    fn products(&self) -> Vec<Product> {
        let products = RANGE
            .into_iter()
            .zip(self.stock)
            .map(|((id, cents), in_stock)| Product {
                id: id.to_owned(),
                name: messages::get(&format!("product.{id}"), &[]),
                price: price(cents),
                in_stock,
            });
        products.collect()
    }

    fn reserve(&mut self, items: Vec<Item>) -> Result<Price, StockError> {
        let (mut stock, mut cents, mut left) = (self.stock, 0, Vec::new());
        for Item { id, quantity } in items {
            let Some(at) = RANGE.iter().position(|(known, _)| *known == id) else {
                return Err(StockError::UnknownProduct(id));
            };
            stock[at] = stock[at].checked_sub(quantity).ok_or(StockError::SoldOut(id.clone()))?;
            cents += RANGE[at].1 * u64::from(quantity);
            left.push(Item {
                id,
                quantity: stock[at],
            });
        }
        self.stock = stock;
        // The items are reserved even if a listener fails, and wasmboot has logged that.
        _ = events::publish("stock-changed", &left);
        Ok(price(cents))
    }
}
