//! The products and their stock.

use wasmboot_sdk::messages;
use wasmboot_sdk::prelude::*;

bindings!();

#[derive(Settings)]
struct Config {
    /// How many of each product there were before any was sold.
    #[setting(default = 20)]
    stock: u32,
    /// An ISO 4217 code, such as EUR.
    #[setting(pattern = "[A-Z]{3}")]
    currency: String,
}

fn price(cents: u64) -> Price {
    let currency = Config::get().currency.clone();
    Price { cents, currency }
}

struct Catalog;

#[bean(scope = "pooled")]
impl catalog::Guest for Catalog {
    #[cache(key = "@locale", ttl = "5s")]
    fn products() -> Vec<Product> {
        let rows: Vec<(String, u64, u32)> = sql::query("select id, cents, sold from products order by position", &[])
            .expect("the products can be read");
        let products = rows.into_iter().map(|(id, cents, sold)| Product {
            name: messages::get(&format!("product.{id}"), &[]),
            price: price(cents),
            in_stock: Config::get().stock.saturating_sub(sold),
            id,
        });
        products.collect()
    }

    #[transactional]
    #[evict("catalog")]
    fn reserve(mut items: Vec<Item>) -> Result<Price, StockError> {
        // Two orders that locked their rows in different orders could wait for each other.
        items.sort_by(|first, second| first.id.cmp(&second.id));
        let (mut total, mut left) = (0, Vec::new());
        for Item { id, quantity } in items {
            let row: Option<(u64, u32)> = sql::optional(
                "update products set sold = sold + ? where id = ? returning cents, sold",
                &[&quantity, &id],
            )?;
            let (cents, sold) = row.ok_or(StockError::UnknownProduct(id.clone()))?;
            total += cents * u64::from(quantity);
            let quantity = Config::get()
                .stock
                .checked_sub(sold)
                .ok_or(StockError::SoldOut(id.clone()))?;
            left.push(Item { id, quantity });
        }
        events::publish("stock-changed", &left)?;
        Ok(price(total))
    }
}
