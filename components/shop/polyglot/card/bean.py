"""Payment by card, as beans/card does it in Rust."""

from componentize_py_types import Err
from wit_world import exports
from wit_world.exports.payment import PaymentError_Declined, PaymentError_Internal
from wit_world.imports import sql
from wit_world.imports.catalog import Price

LIMIT = 50_000


class Payment(exports.Payment):
    def charge(self, order: int, payer: str, total: Price) -> None:
        row: list[sql.Value] = [sql.Value_Integer(order), sql.Value_Text(payer), sql.Value_Integer(total.cents)]
        try:
            sql.execute("insert into payments values (?, ?, 'card', ?)", row, None)
            spent = sql.query("select sum(cents) from payments where payer = ? and method = 'card'", row[1:2], None)
        except Err as error:
            raise Err(PaymentError_Internal(error.value.value)) from error
        match spent.rows:
            case [[sql.Value_Integer(cents)]] if cents > LIMIT:
                raise Err(PaymentError_Declined("payment.over-limit"))
