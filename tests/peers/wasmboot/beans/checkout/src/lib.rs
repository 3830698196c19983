//! Begins the transaction, and makes the first of its three writes.

use wasmboot_sdk::prelude::*;

bindings!();

struct Checkout;

#[bean(scope = "pooled")]
impl checkout::Guest for Checkout {
    #[transactional]
    fn place(order: Order) -> Result<(), String> {
        let id: Option<i64> = sql::optional("insert into orders (item) values (?) returning id", &[&order.item])?;
        let id = id.ok_or("the order has no number")?;
        payments::charge(id, order.cents)?;
        parcels::book(id, order.item)
    }
}
