//! Turns a cart into an order.

use wasmboot_sdk::messages;
use wasmboot_sdk::prelude::*;

bindings!();

#[derive(Settings)]
struct Config {
    /// The most of one product in an order.
    #[setting(default = 10, min = 1)]
    max_quantity: u32,
}

#[derive(Default)]
struct Checkout {
    orders: u64,
}

#[bean]
impl checkout::Guest for Checkout {
    fn place_order(&mut self, customer: Customer, items: Vec<Item>) -> Result<Order, OrderError> {
        let most = Config::get().max_quantity;
        if items.is_empty() || items.iter().any(|item| !(1..=most).contains(&item.quantity)) {
            return Err(OrderError::Invalid(messages::get("order.quantities", &[&most])));
        }
        let total = catalog::reserve(&items)?;
        self.orders += 1;
        let order = Order {
            id: self.orders,
            total,
            email: customer.email,
        };
        // The order stands even if a listener fails, and wasmboot has logged that.
        _ = events::publish("order-placed", &order);
        Ok(order)
    }
}
