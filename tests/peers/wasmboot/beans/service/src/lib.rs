//! The service between the controller and the repository.

use wasmboot_sdk::prelude::*;

bindings!();

struct Service;

#[bean(scope = "pooled")]
impl service::Guest for Service {
    fn find(id: i64) -> Option<Item> {
        repository::find(id)
    }

    fn sorted_sayings() -> Vec<Saying> {
        let mut sayings = repository::sayings();
        sayings.sort_by(|first, second| first.words.cmp(&second.words));
        sayings
    }
}
