//! What takes part in a start before the context exists, and the objects that it shares.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::Extensions;
use crate::context::Event;
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::environment::Properties;

/// Receives every event, from `application-starting` on. A closure is one too.
pub trait RunListener: Send + Sync {
    /// The publisher waits for this, so it should be quick.
    fn on_event(&self, event: &Event, bootstrap: &Bootstrap);
}

impl<F: Fn(&Event, &Bootstrap) + Send + Sync> RunListener for F {
    fn on_event(&self, event: &Event, bootstrap: &Bootstrap) {
        self(event, bootstrap);
    }
}

/// Adds host beans and extensions once the properties are known, before the refresh.
pub trait Initializer: Send + Sync {
    /// An error stops the start.
    fn initialize(
        &self,
        extensions: &mut Extensions,
        properties: &Properties<'_>,
        bootstrap: &Bootstrap,
    ) -> Result<(), BoxError>;
}

type Object = Arc<dyn Any + Send + Sync>;
type Lazy = LazyLock<Object, Box<dyn FnOnce() -> Object + Send>>;

/// Holds objects that run listeners and initializers share, one of each type, each created when it is
/// first asked for. It is emptied after the event `bootstrap-closed`.
#[derive(Default)]
pub struct Bootstrap {
    objects: Mutex<HashMap<TypeId, Arc<Lazy>>>,
}

impl Bootstrap {
    /// Registers how to create the `T`, unless one is registered already.
    pub fn register<T: Any + Send + Sync>(&self, make: impl FnOnce() -> T + Send + 'static) {
        let lazy = || Arc::new(Lazy::new(Box::new(|| Arc::new(make()) as Object)));
        self.objects.lock().entry(TypeId::of::<T>()).or_insert_with(lazy);
    }

    /// The `T`, if one is registered.
    pub fn get<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        let lazy = self.objects.lock().get(&TypeId::of::<T>())?.clone();
        LazyLock::force(&lazy).clone().downcast().ok()
    }

    /// Drops all objects.
    #[doc(hidden)]
    pub fn close(&self) {
        self.objects.lock().clear();
    }
}
