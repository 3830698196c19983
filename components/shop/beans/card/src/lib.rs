//! Payment by card. No bank is asked: a payer is declined once their payments pass a limit.

use wasmboot_sdk::prelude::*;

bindings!();

const LIMIT: u64 = 50_000;

struct Card;

#[bean(scope = "pooled", order = 1, transactional(propagation = "mandatory"))]
impl payment::Guest for Card {
    fn charge(order: u64, payer: String, total: Price) -> Result<(), PaymentError> {
        sql::execute(
            "insert into payments values (?, ?, 'card', ?)",
            &[&order, &payer, &total.cents],
        )?;
        let spent: u64 = sql::one(
            "select sum(cents) from payments where payer = ? and method = 'card'",
            &[&payer],
        )?;
        if spent > LIMIT {
            return Err(PaymentError::Declined("payment.over-limit".to_owned()));
        }
        Ok(())
    }
}
