//! The `stub` factory: a bean whose functions return fixed results.

mod factory;
mod settings;

use std::sync::Arc;

use factory::StubFactory;
use settings::StubFunctionSettings;
use wasmboot_core::starter::{Declaration, Setup, Starter};

pub struct StubStarter;

impl Starter for StubStarter {
    const NAME: &'static str = "stub";

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = StubFunctionSettings;

    fn declare(declaration: &mut Declaration<'_, Self>) {
        declaration.implementing_keys(&["returns", "fails"]);
    }

    fn new(_: &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        setup.factory("stub", Arc::new(StubFactory));
        Some(Arc::new(Self))
    }
}
