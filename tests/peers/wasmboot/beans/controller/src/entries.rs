//! The records of the JSON benchmark. Its native side builds them with this file too.

use super::Entry;

pub fn build(count: u32) -> Vec<Entry> {
    let entry = |id: u32| Entry {
        id: id.into(),
        name: format!("User {id}"),
        email: format!("user{id}@example.com"),
        score: f64::from(id) / 4.0,
        is_active: id.is_multiple_of(2),
    };
    (0..count).map(entry).collect()
}
