//! Values that starters find by their type.

use std::any::Any;
use std::sync::Arc;

/// An `Arc<T>`, boxed so that `T` can be a trait object.
pub(super) type AnyService = Box<dyn Any + Send + Sync>;

#[derive(Default)]
pub(crate) struct Services(Vec<AnyService>);

impl Services {
    /// Returns the first service of a type.
    pub fn get<T: ?Sized + Send + Sync + 'static>(&self) -> Option<Arc<T>> {
        self.0.iter().find_map(|service| service.downcast_ref()).cloned()
    }

    pub fn add<T: ?Sized + Send + Sync + 'static>(&mut self, service: Arc<T>) {
        self.0.push(Box::new(service));
    }

    pub(super) fn extend(&mut self, services: Self) {
        self.0.extend(services.0);
    }
}

impl FromIterator<AnyService> for Services {
    fn from_iter<I: IntoIterator<Item = AnyService>>(services: I) -> Self {
        Self(services.into_iter().collect())
    }
}
