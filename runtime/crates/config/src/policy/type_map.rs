//! State that higher layers attach to a policy or an account.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Holds at most one value of each type.
#[derive(Default)]
pub struct TypeMap(Mutex<Vec<Arc<dyn Any + Send + Sync>>>);

impl TypeMap {
    pub fn get<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        find(&self.0.lock())
    }

    /// `create` runs outside the lock, so it may log. Its value is dropped if another thread inserts one first.
    pub fn get_or_insert_with<T: Any + Send + Sync>(&self, create: impl FnOnce() -> T) -> Arc<T> {
        self.get().unwrap_or_else(|| self.insert(Arc::new(create())))
    }

    /// Inserts the value unless there is one of its type, and returns the one that the map holds.
    pub fn insert<T: Any + Send + Sync>(&self, value: Arc<T>) -> Arc<T> {
        let mut values = self.0.lock();
        if let Some(existing) = find(&values) {
            return existing;
        }
        values.push(value.clone());
        value
    }
}

fn find<T: Any + Send + Sync>(values: &[Arc<dyn Any + Send + Sync>]) -> Option<Arc<T>> {
    values.iter().find(|value| value.is::<T>())?.clone().downcast().ok()
}
