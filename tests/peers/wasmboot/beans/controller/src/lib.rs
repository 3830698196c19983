//! The routes that every peer has.

mod entries;

use wasmboot_sdk::prelude::*;

bindings!();

struct Controller;

#[bean(scope = "pooled")]
impl controller::Guest for Controller {
    #[get("/text")]
    fn text() -> String {
        "Hello, world!".to_owned()
    }

    #[get("/json")]
    fn json() -> Greeting {
        Greeting { message: Self::text() }
    }

    #[get("/items/{id}")]
    fn show_item(id: i64) -> Option<Item> {
        service::find(id)
    }

    #[get("/sayings", view = "sayings")]
    fn show_sayings() -> Vec<Saying> {
        service::sorted_sayings()
    }

    #[post("/orders", status = 201)]
    fn create_order(order: Order) -> Result<Order, String> {
        checkout::place(order).map(|()| order)
    }

    #[get("/entries/{count}")]
    fn entries(count: u32) -> Vec<Entry> {
        entries::build(count)
    }
}
