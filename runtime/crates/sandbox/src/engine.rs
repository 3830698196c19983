//! The engine, and turning binaries into compiled components.

use std::collections::HashSet;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Instant;

use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine, ModuleVersionStrategy, WasmBacktraceDetails};

use super::cache::Cache;
use super::epochs::Ticker;
use super::interned::Interned;
use super::program::Recent;
use super::recycling::Recycler;
use super::state::State;
use super::{Binary, Program, capacity, compiler, host, precompiled};
use wasmboot_config::diagnostics::{Problem, display_path};
use wasmboot_config::progress::{self, Step};
use wasmboot_config::tenancy;

/// Machine code is marked with this. wasmtime's own mark is only its major version, so the code in the cache would
/// outlive a patch that mends the compiler.
const WASMTIME: &str = "48.0.11";

/// A component's machine code and its programs, one for all contexts.
#[derive(Default)]
pub(super) struct Code {
    component: OnceLock<Component>,
    /// Held while it compiles. Only those wait here that need this very component.
    compiling: Mutex<()>,
    /// By which imports are forwarded, and by whether their instances are recycled.
    pub programs: Interned<(Vec<bool>, bool), Program>,
}

wasmboot_config::threads::send_and_sync!(Code: component compiling programs);

pub struct Sandbox {
    precompiled: Option<PathBuf>,
    cache_folder: Option<PathBuf>,
    /// Without and with support for WASI 0.3, which slows every call. Each is made when a component needs it.
    backends: [OnceLock<Result<Backend, Problem>>; 2],
    recycler: OnceLock<Option<Recycler>>,
    pub(super) codes: Interned<blake3::Hash, Code>,
    pub(super) recent: Recent,
}

wasmboot_config::threads::send_and_sync!(Sandbox: precompiled cache_folder backends recycler codes recent);

pub(super) struct Backend {
    pub engine: Engine,
    /// Everything that the host offers to every guest.
    pub linker: Linker<State>,
    pub ticker: Arc<Ticker>,
    /// Opened only if an executable does not carry all its code.
    cache: OnceLock<Option<Cache>>,
}

pub(super) fn engine_config(is_concurrent: bool) -> Config {
    let mut config = Config::new();
    config
        .module_version(ModuleVersionStrategy::Custom(WASMTIME.to_owned()))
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
}

impl Sandbox {
    pub fn new(cache_folder: Option<PathBuf>, precompiled: Option<PathBuf>) -> Self {
        Self {
            cache_folder,
            precompiled,
            backends: Default::default(),
            recycler: OnceLock::new(),
            codes: Interned::default(),
            recent: Recent::default(),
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
        let carried = self
            .precompiled
            .as_ref()
            .and_then(|folder| precompiled::load(folder, &backend.engine, binary));
        carried.or_else(|| self.cache(backend)?.load(&backend.engine, &binary.digest))
    }

    /// The same code for the recycler's engine, unless that cannot be had or refuses it.
    pub(super) fn for_recycling(&self, binary: &Binary, component: &Component) -> Option<(&Recycler, Component)> {
        let unable = |error: &wasmtime::Error| {
            tracing::debug!(
                "The instances of {} are not recycled: {error:#}",
                display_path(&binary.path)
            )
        };
        let recycler = self
            .recycler
            .get_or_init(|| Recycler::new().inspect_err(unable).ok())
            .as_ref()?;
        let engine = &recycler.backend.engine;
        let mapped = self
            .backend(binary)
            .ok()?
            .cache
            .get()
            .and_then(|cache| cache.as_ref()?.load(engine, &binary.digest));
        // SAFETY: the bytes are what wasmtime has just made of a component that is loaded.
        let copy = || unsafe { Component::deserialize(engine, component.serialize()?) };
        Some((recycler, mapped.map_or_else(copy, Ok).inspect_err(unable).ok()?))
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

    /// Compiles what is not compiled yet, several at a time. `link` reports what failed.
    pub fn compile(&self, binaries: &[(&str, &Binary)]) {
        let mut missing = Vec::new();
        let mut seen = HashSet::new();
        for &(name, binary) in binaries {
            if binary.code.get().is_some() || !seen.insert(binary.digest) {
                continue;
            }
            match self.code_if_compiled(binary) {
                Some(code) => drop(binary.code.set(Ok(code))),
                None => missing.push((name, binary)),
            }
        }
        if !missing.is_empty() {
            self.compile_missing(&missing);
        }
        for (_, binary) in binaries {
            if let Some((_, twin)) = missing.iter().find(|(_, twin)| twin.digest == binary.digest) {
                binary.code.get_or_init(|| self.code(twin).clone());
            }
            binary.forget_bytes();
        }
    }

    fn compile_missing(&self, missing: &[(&str, &Binary)]) {
        let started = Instant::now();
        let names: Vec<&str> = missing.iter().map(|(name, _)| *name).collect();
        let is_compiled = |(_, binary): &(&str, &Binary)| self.code(binary).is_ok();
        if tenancy::current().is_none() {
            self.compile_in_parallel(missing, &names);
        } else if let Some(failed) = missing.iter().position(|missing| !is_compiled(missing)) {
            // The tenant cannot start anyway, and the rest might each take as long to fail.
            for (_, binary) in &missing[failed + 1..] {
                let [own, other] = [binary, missing[failed].1].map(|binary| display_path(&binary.path));
                let problem = Problem::error(
                    "not-compiled",
                    format!("{own} is not compiled, since {other} could not be"),
                );
                _ = binary.code.set(Err(problem.fix(format!("mend {other} first"))));
            }
            return;
        }
        let compiled = missing.iter().filter(|missing| is_compiled(missing));
        let compiled: Vec<&str> = compiled.map(|(name, _)| *name).collect();
        if !compiled.is_empty() {
            let seconds = started.elapsed().as_secs_f64();
            tracing::info!("Compiled {} in {seconds:.1} s", summary(&compiled));
        }
        let cache = self
            .backends
            .iter()
            .find_map(|backend| backend.get()?.as_ref().ok()?.cache.get()?.as_ref());
        cache.into_iter().for_each(Cache::remove_unused);
    }

    fn compile_in_parallel(&self, missing: &[(&str, &Binary)], names: &[&str]) {
        let progress = progress::show(Step::Compiling {
            names: &summary(names),
            count: names.len() as u64,
        });
        let queue = Mutex::new(missing.iter());
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let workers = std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(names.len());
        std::thread::scope(|scope| {
            for _ in 0..workers {
                scope.spawn(|| {
                    while let Some((_, binary)) = next() {
                        self.code(binary);
                        progress.advance();
                    }
                });
            }
        });
    }

    fn shared_code(&self, binary: &Binary) -> Arc<Code> {
        let known = self.codes.get(&binary.digest);
        known.unwrap_or_else(|| self.codes.insert(binary.digest, Code::default()))
    }

    /// From memory or from the cache. It waits for nobody.
    fn code_if_compiled(&self, binary: &Binary) -> Option<Arc<Code>> {
        let code = self.shared_code(binary);
        if code.component.get().is_none() {
            _ = code.component.set(self.load(binary)?);
        }
        Some(code)
    }

    /// Compiles it, unless another context has it.
    fn code<'a>(&self, binary: &'a Binary) -> &'a Result<Arc<Code>, Problem> {
        binary.code.get_or_init(|| {
            let code = self.shared_code(binary);
            if code.component.get().is_none() {
                let _compiling = code.compiling.lock().unwrap_or_else(PoisonError::into_inner);
                if code.component.get().is_none() {
                    _ = code.component.set(self.compile_one(binary)?);
                }
            }
            Ok(code)
        })
    }

    fn compile_one(&self, binary: &Binary) -> Result<Component, Problem> {
        let backend = self.backend(binary)?;
        let (engine, cache) = (&backend.engine, self.cache(backend));
        let failed = |error: wasmtime::Error| uncompilable(binary, error.root_cause());
        let Some(tenancy) = tenancy::current() else {
            let component = Component::from_binary(engine, &binary.take_bytes()?).map_err(failed)?;
            if let Some(cache) = cache {
                cache.store(&binary.digest, &component.serialize().map_err(failed)?);
            }
            return Ok(component);
        };
        let code = compiler::compile(&tenancy, binary)?;
        cache.inspect(|cache| cache.store(&binary.digest, &code));
        // Mapped from the cache, its pages cost nothing until they are used.
        if let Some(component) = cache.and_then(|cache| cache.load(engine, &binary.digest)) {
            return Ok(component);
        }
        // SAFETY: it is the whole of what wasmtime's compiler gave, in a child process that runs no guest and ended well.
        unsafe { Component::deserialize(engine, code) }.map_err(failed)
    }

    pub(super) fn component(&self, binary: &Binary) -> Result<(Arc<Code>, Component), Problem> {
        let code = self.code(binary).clone()?;
        let component = code
            .component
            .get()
            .cloned()
            .expect("`code` gives only what is compiled");
        Ok((code, component))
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
        let pin = format!("\nwasmtime = {{ version = \"={WASMTIME}\"");
        assert!(
            include_str!("../../../../Cargo.toml").contains(&pin),
            "update `WASMTIME`"
        );

        let mut earlier = engine_config(false);
        let mark = ModuleVersionStrategy::WasmtimeVersion;
        let earlier = Engine::new(earlier.module_version(mark).unwrap()).unwrap();
        let (folder, bytes) = (tempfile::tempdir().unwrap(), wat::parse_str("(component)").unwrap());
        let open = |engine| Cache::open(Some(folder.path().to_owned()), engine).unwrap();
        let (digest, current) = (blake3::hash(&bytes), Engine::new(&engine_config(false)).unwrap());
        open(&earlier).store(&digest, &earlier.precompile_component(&bytes).unwrap());
        assert!(open(&earlier).load(&earlier, &digest).is_some());
        assert!(open(&current).load(&current, &digest).is_none());
    }
}
