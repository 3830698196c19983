//! Machine code that a packaged executable contains for its components.

use std::path::Path;

use wasmboot_config::diagnostics::Problem;
use wasmtime::Engine;
use wasmtime::component::Component;

use super::Binary;
use super::engine::{engine_config, uncompilable};

/// x86-64-v3, which servers have had since about 2015. The build machine's own features may be missing where the code runs.
const X86_FEATURES: [&str; 12] = [
    "sse3",
    "ssse3",
    "sse41",
    "sse42",
    "popcnt",
    "cmpxchg16b",
    "avx",
    "avx2",
    "fma",
    "bmi1",
    "bmi2",
    "lzcnt",
];

/// Compiles a component for any common server of this architecture.
pub fn precompile(binary: &Binary) -> Result<Vec<u8>, Problem> {
    let mut config = engine_config(binary.world.is_concurrent);
    let bytes = binary.take_bytes()?;
    let mut compile = || {
        if cfg!(target_os = "linux") {
            config.target(&format!("{}-unknown-linux-gnu", std::env::consts::ARCH))?;
            for feature in X86_FEATURES.iter().filter(|_| cfg!(target_arch = "x86_64")) {
                // SAFETY: this engine runs nothing, and the one that loads the code checks that its processor has them.
                unsafe { config.cranelift_flag_enable(&format!("has_{feature}")) };
            }
        }
        Engine::new(&config)?.precompile_component(&bytes)
    };
    compile().map_err(|error| uncompilable(binary, error.root_cause()))
}

/// `folder` must have been unpacked from the package in this program's own file.
pub(super) fn load(folder: &Path, engine: &Engine, binary: &Binary) -> Option<Component> {
    // The file is read and not mapped, since a temporary folder may be mounted without the right to execute.
    let code = std::fs::read(folder.join(binary.digest.to_string())).ok()?;
    // SAFETY: it is as trusted as the program that it came in, and was checked as it was unpacked into a private folder.
    let loaded = unsafe { Component::deserialize(engine, code) };
    if let Err(error) = &loaded {
        tracing::warn!(
            "Precompiled code does not fit this machine, and is compiled again: {}",
            error.root_cause()
        );
    }
    loaded.ok()
}
