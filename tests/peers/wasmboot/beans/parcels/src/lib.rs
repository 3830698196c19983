//! The third write.

use wasmboot_sdk::prelude::*;

bindings!();

struct Parcels;

#[bean(scope = "pooled")]
impl parcels::Guest for Parcels {
    fn book(order: i64, item: i64) -> Result<(), String> {
        sql::execute("insert into parcels values (?, ?)", &[&order, &item])?;
        Ok(())
    }
}
