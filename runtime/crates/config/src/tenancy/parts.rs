//! What upper layers keep for a tenant, one value of each type.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Default)]
pub struct Parts(Mutex<Vec<Arc<dyn Any + Send + Sync>>>);

impl Parts {
    pub fn get<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        find(&self.all())
    }

    /// `make` runs outside the lock, so it may log, and may run in vain.
    pub fn get_or<T: Any + Send + Sync>(&self, make: impl FnOnce() -> T) -> Arc<T> {
        self.get().unwrap_or_else(|| self.insert(Arc::new(make())))
    }

    /// Gives the one that is there, if there is one.
    pub fn insert<T: Any + Send + Sync>(&self, part: Arc<T>) -> Arc<T> {
        let mut all = self.all();
        find(&all).unwrap_or_else(|| {
            all.push(part.clone());
            part
        })
    }

    fn all(&self) -> MutexGuard<'_, Vec<Arc<dyn Any + Send + Sync>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn find<T: Any + Send + Sync>(all: &[Arc<dyn Any + Send + Sync>]) -> Option<Arc<T>> {
    all.iter().find(|part| part.is::<T>())?.clone().downcast().ok()
}
