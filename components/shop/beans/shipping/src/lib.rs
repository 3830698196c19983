//! Books a parcel for an order.

use wasmboot_sdk::prelude::*;

bindings!();

struct Shipping;

#[bean(scope = "pooled")]
impl shipping::Guest for Shipping {
    fn book(order: u64, name: String, address: String) -> Result<(), String> {
        sql::execute(
            "insert into parcels values (?, ?)",
            &[&order, &format!("{name}\n{address}")],
        )?;
        Ok(())
    }
}
