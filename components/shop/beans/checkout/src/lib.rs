//! Turns a cart into an order.

use std::sync::atomic::{AtomicU64, Ordering};

use exports::shop::store::checkout::{Guest, Item, Order, OrderError};
use shop::store::catalog;
use wasmboot::context::events;

wit_bindgen::generate!({ path: "../../wit", world: "checkout-bean", generate_all });

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

struct Checkout;
export!(Checkout);

impl Guest for Checkout {
    fn place_order(items: Vec<Item>) -> Result<Order, OrderError> {
        let most: u32 = setting("max-quantity")?;
        if items.is_empty() || items.iter().any(|item| !(1..=most).contains(&item.quantity)) {
            return Err(OrderError::Invalid(format!(
                "order from 1 to {most} of at least one product"
            )));
        }
        let order = Order {
            currency: setting("currency")?,
            cents: catalog::reserve(&items).map_err(OrderError::Stock)?,
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
        };
        // The order stands even if a listener fails, and wasmboot has logged that.
        _ = events::publish("order-placed", &format!(r#"{{"id":{}}}"#, order.id));
        Ok(order)
    }
}

/// The manifest declares these, so wasmboot has checked them at start.
fn setting<T: std::str::FromStr>(key: &str) -> Result<T, OrderError> {
    let value = wasi::config::store::get(key)
        .ok()
        .flatten()
        .and_then(|text| text.parse().ok());
    value.ok_or_else(|| OrderError::Internal(format!("`{key}` is not set")))
}
