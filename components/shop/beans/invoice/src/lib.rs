//! Payment by invoice, for those who have paid before.

use wasmboot_sdk::prelude::*;

bindings!();

struct Invoice;

#[bean(scope = "pooled", order = 2, transactional(propagation = "mandatory"))]
impl payment::Guest for Invoice {
    fn charge(order: u64, payer: String, total: Price) -> Result<(), PaymentError> {
        let is_known: bool = sql::one("select exists (select 1 from payments where payer = ?)", &[&payer])?;
        if !is_known {
            return Err(PaymentError::Declined("payment.new-customer".to_owned()));
        }
        sql::execute(
            "insert into payments values (?, ?, 'invoice', ?)",
            &[&order, &payer, &total.cents],
        )?;
        Ok(())
    }
}
