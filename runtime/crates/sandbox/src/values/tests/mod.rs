//! Tests of passing values through real guests.

mod against_val;
mod bad_guests;
mod json_text;
mod random_types;

use std::path::Path;
use std::sync::{Arc, LazyLock};

use crate::{
    Binary, BoxFuture, FunctionId, ImportFuture, ImportHandler, InstanceConfig, Limits, ResourceOwner, ResourceProxy,
    Sandbox, Values, import_future,
};

static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| Sandbox::new(None, None));

fn binary(bytes: Vec<u8>) -> Binary {
    Binary::new(Path::new("test.wasm"), bytes).unwrap()
}

fn instance_config() -> InstanceConfig {
    InstanceConfig {
        usage: Arc::default(),
        budget: crate::MemoryBudget::new(None),
        bean: "test".into(),
        limits: Limits {
            memory: wasmboot_config::environment::Size(16 << 20),
            ..Limits::default()
        },
        grants: Arc::default(),
        config: Arc::default(),
        arguments: Arc::default(),
    }
}

/// Answers every import with a function of its arguments.
struct StubHandler<F>(F);

impl<F: Fn(FunctionId, Values) -> Values + Send + Sync + 'static> ImportHandler for StubHandler<F> {
    fn call_import(self: Arc<Self>, function: FunctionId, arguments: Values) -> ImportFuture {
        import_future(|| async move { Ok(self.0(function, arguments)) })
    }

    fn drop_handle(self: Arc<Self>, _: ResourceProxy) -> BoxFuture<'static, ()> {
        unreachable!("these guests have no resources")
    }

    fn owner(&self) -> Arc<dyn ResourceOwner> {
        unreachable!("these guests have no resources")
    }
}

fn stub_handler(answer: impl Fn(FunctionId, Values) -> Values + Send + Sync + 'static) -> Arc<dyn ImportHandler> {
    Arc::new(StubHandler(answer))
}
