//! Creates wasmtime's engines, and compiles binaries or loads them from a cache.
//!
//! Support for WASI 0.3 makes every call of an engine slower, so components that need it have a second engine.

use std::collections::HashSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use parking_lot::Mutex;
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::policy::Isolation;
use wasmboot_config::progress::{self, Step};
use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine, ModuleVersionStrategy, WasmBacktraceDetails};

use super::cache::Cache;
use super::epochs::Ticker;
use super::pooling::PoolingEngine;
use super::program::{LinkKey, RecentPrograms};
use super::state::State;
use super::weak_map::WeakMap;
use super::{Binary, Program, capacity, compiler, host, precompiled};

/// Machine code is marked with this version. wasmtime's own mark is only its major version, so the code in the cache would
/// outlive a patch that fixes the compiler.
const WASMTIME_VERSION: &str = "48.0.11";

/// A component's machine code and its programs, shared by all contexts.
#[derive(Default)]
pub(super) struct CompiledComponent {
    component: OnceLock<Component>,
    /// Held during compilation, so that only those who need the same component wait for it.
    compiling: Mutex<()>,
    pub programs: WeakMap<LinkKey, Program>,
}

/// Compiles and links components. The applications of a process share one.
pub struct Sandbox {
    precompiled: Option<PathBuf>,
    cache_folder: Option<PathBuf>,
    /// The engines without and with support for WASI 0.3. Each is created when a component first needs it.
    backends: [OnceLock<Result<Backend, Problem>>; 2],
    pooling: OnceLock<Option<PoolingEngine>>,
    pub(super) components: WeakMap<blake3::Hash, CompiledComponent>,
    pub(super) recent: RecentPrograms,
}

pub(super) struct Backend {
    pub engine: Engine,
    /// Everything that the host offers to every guest.
    pub linker: Linker<State>,
    pub ticker: Arc<Ticker>,
    /// It is opened lazily, since a packaged executable may contain all the code that it needs.
    cache: OnceLock<Option<Cache>>,
}

pub(super) fn engine_config(is_concurrent: bool) -> Config {
    let mut config = Config::new();
    config
        .module_version(ModuleVersionStrategy::Custom(WASMTIME_VERSION.to_owned()))
        .expect("the version is short");
    // By default an environment variable decides, and code from a process without it would be refused.
    config.wasm_backtrace_details(WasmBacktraceDetails::Disable);
    config.epoch_interruption(true);
    config.wasm_component_model_map(true);
    config.wasm_component_model_fixed_length_lists(true);
    config.wasm_component_model_async(is_concurrent);
    config.concurrency_support(is_concurrent);
    config
}

pub(super) fn uncompilable(binary: &Binary, reason: impl Display) -> Problem {
    Problem::error(
        "invalid-component",
        format!("{} cannot be compiled: {reason}", display_path(&binary.path)),
    )
    .fix("build it again for wasm32-wasip2, without threads, exceptions or garbage collection")
}

impl Backend {
    pub fn new(config: &Config, is_concurrent: bool) -> wasmtime::Result<Self> {
        capacity::raise_descriptor_limit();
        let engine = Engine::new(config)?;
        Ok(Self {
            linker: host::linker(&engine, is_concurrent)?,
            ticker: Arc::new(Ticker::start(engine.clone())?),
            cache: OnceLock::new(),
            engine,
        })
    }

    fn opened_cache(&self) -> Option<&Cache> {
        self.cache.get()?.as_ref()
    }
}

impl Sandbox {
    pub fn new(cache_folder: Option<PathBuf>, precompiled: Option<PathBuf>) -> Self {
        Self {
            cache_folder,
            precompiled,
            backends: Default::default(),
            pooling: OnceLock::new(),
            components: WeakMap::default(),
            recent: RecentPrograms::default(),
        }
    }

    fn cache<'a>(&self, backend: &'a Backend) -> Option<&'a Cache> {
        backend
            .cache
            .get_or_init(|| Cache::open(self.cache_folder.clone(), &backend.engine))
            .as_ref()
    }

    fn load(&self, binary: &Binary) -> Option<Component> {
        let backend = self.backend(binary).ok()?;
        let packaged = self
            .precompiled
            .as_ref()
            .and_then(|folder| precompiled::load(folder, &backend.engine, binary));
        packaged.or_else(|| self.cache(backend)?.load(&backend.engine, &binary.digest))
    }

    /// Loads the same machine code into the pooling engine, unless that engine is unavailable or refuses it.
    pub(super) fn load_for_pooling(
        &self,
        binary: &Binary,
        component: &Component,
    ) -> Option<(&PoolingEngine, Component)> {
        let log_failure = |error: &wasmtime::Error| {
            tracing::debug!(
                "The instances of {} are not recycled: {error:#}",
                display_path(&binary.path)
            )
        };
        let pooling = self
            .pooling
            .get_or_init(|| PoolingEngine::new().inspect_err(log_failure).ok())
            .as_ref()?;
        let engine = &pooling.backend.engine;
        if let Some(cache) = self.backend(binary).ok()?.opened_cache()
            && let Some(mapped) = cache.load(engine, &binary.digest)
        {
            return Some((pooling, mapped));
        }
        let copy = component.serialize().and_then(|code| {
            // SAFETY: wasmtime has just serialized these bytes from a component that is loaded.
            unsafe { Component::deserialize(engine, code) }
        });
        Some((pooling, copy.inspect_err(log_failure).ok()?))
    }

    pub(super) fn backend(&self, binary: &Binary) -> Result<&Backend, Problem> {
        let is_concurrent = binary.world.is_concurrent;
        let backend = self.backends[usize::from(is_concurrent)].get_or_init(|| {
            Backend::new(&engine_config(is_concurrent), is_concurrent).map_err(|error| {
                Problem::error("engine", format!("the WebAssembly engine cannot start here: {error:#}"))
                    .fix("run wasmboot on a 64-bit machine that allows threads and executable memory")
            })
        });
        backend.as_ref().map_err(Problem::clone)
    }

    /// Compiles the named binaries that are not compiled yet. A failure is reported later, by `link`.
    pub fn compile(&self, binaries: &[(&str, &Binary)]) {
        let mut missing = Vec::new();
        let mut seen = HashSet::new();
        for &(name, binary) in binaries {
            if binary.compiled.get().is_some() || !seen.insert(binary.digest) {
                continue;
            }
            match self.get_if_cached(binary) {
                Some(compiled) => _ = binary.compiled.set(Ok(compiled)),
                None => missing.push((name, binary)),
            }
        }
        if !missing.is_empty() {
            self.compile_missing(&missing);
        }
        for (_, binary) in binaries {
            if let Some((_, identical)) = missing.iter().find(|(_, other)| other.digest == binary.digest) {
                binary.compiled.get_or_init(|| self.get_or_compile(identical).clone());
            }
            binary.take_cached_bytes();
        }
    }

    fn compile_missing(&self, missing: &[(&str, &Binary)]) {
        let started = Instant::now();
        if missing
            .iter()
            .all(|(_, binary)| binary.policy.compiler == Isolation::InProcess)
        {
            self.compile_in_parallel(missing);
        } else if !self.compile_until_failure(missing) {
            return;
        }
        let compiled: Vec<&str> = missing
            .iter()
            .filter(|(_, binary)| self.get_or_compile(binary).is_ok())
            .map(|(name, _)| *name)
            .collect();
        if !compiled.is_empty() {
            let seconds = started.elapsed().as_secs_f64();
            tracing::info!("Compiled {} in {seconds:.1} s", summary(&compiled));
        }
        let mut backends = self.backends.iter().filter_map(|backend| backend.get()?.as_ref().ok());
        if let Some(cache) = backends.find_map(Backend::opened_cache) {
            cache.remove_unused();
        }
    }

    /// Compiles one binary at a time, and returns whether all succeeded. It stops at a failure, since the application
    /// cannot start anyway and each further binary might take as long to fail.
    fn compile_until_failure(&self, missing: &[(&str, &Binary)]) -> bool {
        let Some(index) = missing
            .iter()
            .position(|(_, binary)| self.get_or_compile(binary).is_err())
        else {
            return true;
        };
        let failed = display_path(&missing[index].1.path);
        for (_, skipped) in &missing[index + 1..] {
            let message = format!(
                "{} is not compiled, since {failed} could not be",
                display_path(&skipped.path)
            );
            let problem = Problem::error("not-compiled", message).fix(format!("fix {failed} first"));
            _ = skipped.compiled.set(Err(problem));
        }
        false
    }

    fn compile_in_parallel(&self, missing: &[(&str, &Binary)]) {
        let names: Vec<&str> = missing.iter().map(|(name, _)| *name).collect();
        let progress = progress::show(Step::Compiling {
            names: &summary(&names),
            count: names.len() as u64,
        });
        let queue = Mutex::new(missing.iter());
        let next = || queue.lock().next();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            for _ in 0..cores.min(missing.len()) {
                scope.spawn(|| {
                    while let Some((_, binary)) = next() {
                        self.get_or_compile(binary);
                        progress.advance();
                    }
                });
            }
        });
    }

    /// Returns the entry that all binaries with this digest share. It may not be compiled yet.
    fn shared_entry(&self, binary: &Binary) -> Arc<CompiledComponent> {
        let existing = self.components.get(&binary.digest);
        existing.unwrap_or_else(|| self.components.insert(binary.digest, CompiledComponent::default()))
    }

    /// Returns the machine code from memory or from disk, without waiting for any compilation.
    fn get_if_cached(&self, binary: &Binary) -> Option<Arc<CompiledComponent>> {
        let entry = self.shared_entry(binary);
        if entry.component.get().is_none() {
            _ = entry.component.set(self.load(binary)?);
        }
        Some(entry)
    }

    /// Compiles a binary, unless another context has done so or is doing so.
    fn get_or_compile<'a>(&self, binary: &'a Binary) -> &'a Result<Arc<CompiledComponent>, Problem> {
        binary.compiled.get_or_init(|| {
            let entry = self.shared_entry(binary);
            if entry.component.get().is_none() {
                let _compiling = entry.compiling.lock();
                if entry.component.get().is_none() {
                    _ = entry.component.set(self.compile_one(binary)?);
                }
            }
            Ok(entry)
        })
    }

    fn compile_one(&self, binary: &Binary) -> Result<Component, Problem> {
        let backend = self.backend(binary)?;
        let engine = &backend.engine;
        let cache = self.cache(backend);
        let failed = |error: wasmtime::Error| uncompilable(binary, error.root_cause());
        if binary.policy.compiler == Isolation::InProcess {
            let component = Component::from_binary(engine, &binary.take_bytes()?).map_err(failed)?;
            if let Some(cache) = cache {
                cache.store(&binary.digest, &component.serialize().map_err(failed)?);
            }
            return Ok(component);
        }
        let code = compiler::compile(binary)?;
        if let Some(cache) = cache {
            cache.store(&binary.digest, &code);
            // If the code is mapped from the cache, its pages cost nothing until they are used.
            if let Some(component) = cache.load(engine, &binary.digest) {
                return Ok(component);
            }
        }
        // SAFETY: this is the complete output of wasmtime's compiler, from a new worker process that ran no guest and no
        // other job.
        unsafe { Component::deserialize(engine, code) }.map_err(failed)
    }

    pub(super) fn component(&self, binary: &Binary) -> Result<(Arc<CompiledComponent>, Component), Problem> {
        let entry = self.get_or_compile(binary).clone()?;
        let component = entry
            .component
            .get()
            .expect("`get_or_compile` has filled the entry")
            .clone();
        Ok((entry, component))
    }
}

fn summary(names: &[&str]) -> String {
    match names.len() {
        ..=6 => names.join(", "),
        count => format!("{count} components"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_from_another_patch_of_wasmtime_is_not_loaded() {
        let pin = format!("\nwasmtime = {{ version = \"={WASMTIME_VERSION}\"");
        assert!(
            include_str!("../../../../Cargo.toml").contains(&pin),
            "update `WASMTIME_VERSION`"
        );

        let mut earlier = engine_config(false);
        let mark = ModuleVersionStrategy::WasmtimeVersion;
        let earlier = Engine::new(earlier.module_version(mark).unwrap()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let bytes = wat::parse_str("(component)").unwrap();
        let open = |engine| Cache::open(Some(folder.path().to_owned()), engine).unwrap();
        let digest = blake3::hash(&bytes);
        let current = Engine::new(&engine_config(false)).unwrap();
        open(&earlier).store(&digest, &earlier.precompile_component(&bytes).unwrap());
        assert!(open(&earlier).load(&earlier, &digest).is_some());
        assert!(open(&current).load(&current, &digest).is_none());
    }
}
