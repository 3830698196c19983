//! The second write.

use wasmboot_sdk::prelude::*;

bindings!();

struct Payments;

#[bean(scope = "pooled")]
impl payments::Guest for Payments {
    fn charge(order: i64, cents: i64) -> Result<(), String> {
        sql::execute("insert into payments values (?, ?)", &[&order, &cents])?;
        Ok(())
    }
}
