//! The engine, and turning binaries into compiled components.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine};

use super::cache::Cache;
use super::epochs::Ticker;
use super::state::State;
use super::{World, capacity, host, precompiled};
use crate::diagnostics::{Problem, display_path};
use crate::files;

const MAX_COMPONENT_MIB: u64 = 512;

/// A component that has been read and understood, but not compiled.
pub(crate) struct Binary {
    pub path: PathBuf,
    pub digest: blake3::Hash,
    pub world: Arc<World>,
    /// Let go of once it is compiled, since a Python guest is tens of megabytes.
    bytes: Mutex<Vec<u8>>,
}

impl Binary {
    pub fn read(path: &Path) -> Result<Self, Problem> {
        Self::new(path, files::read(path, MAX_COMPONENT_MIB)?)
    }

    pub fn new(path: &Path, bytes: Vec<u8>) -> Result<Self, Problem> {
        Ok(Self {
            path: path.to_owned(),
            digest: blake3::hash(&bytes),
            world: World::read(&bytes, &display_path(path))?.into(),
            bytes: Mutex::new(bytes),
        })
    }

    pub(super) fn take_bytes(&self) -> Vec<u8> {
        std::mem::take(&mut self.bytes.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

pub(crate) struct Sandbox {
    precompiled: Option<PathBuf>,
    cache_folder: Option<PathBuf>,
    /// Without and with support for WASI 0.3, which slows every call. Each is made when a component needs it.
    backends: [OnceLock<Result<Backend, Problem>>; 2],
    compiled: Mutex<HashMap<blake3::Hash, Result<Component, Problem>>>,
}

pub(super) struct Backend {
    pub engine: Engine,
    /// Everything that the host offers to every guest.
    pub linker: Linker<State>,
    pub ticker: Arc<Ticker>,
    /// Opened only if an executable does not carry all its code.
    cache: OnceLock<Option<Cache>>,
}

pub(super) fn config(is_concurrent: bool) -> Config {
    let mut config = Config::new();
    config.epoch_interruption(true);
    config.wasm_component_model_map(true);
    config.wasm_component_model_fixed_length_lists(true);
    config.wasm_component_model_async(is_concurrent);
    config.concurrency_support(is_concurrent);
    config
}

pub(super) fn uncompilable(binary: &Binary, error: &wasmtime::Error) -> Problem {
    Problem::error(
        "invalid-component",
        format!(
            "{} cannot be compiled: {}",
            display_path(&binary.path),
            error.root_cause()
        ),
    )
    .fix("build it again for wasm32-wasip2, without threads, exceptions or garbage collection")
}

impl Backend {
    fn new(is_concurrent: bool) -> wasmtime::Result<Self> {
        capacity::raise_descriptor_limit();
        let engine = Engine::new(&config(is_concurrent))?;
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
            compiled: Mutex::default(),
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

    pub(super) fn backend(&self, binary: &Binary) -> Result<&Backend, Problem> {
        let is_concurrent = binary.world.is_concurrent;
        let backend = self.backends[usize::from(is_concurrent)].get_or_init(|| {
            Backend::new(is_concurrent).map_err(|error| {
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
        for &(name, binary) in binaries.iter().filter(|(_, binary)| seen.insert(binary.digest)) {
            let mut compiled = self.compiled.lock().unwrap_or_else(PoisonError::into_inner);
            if compiled.contains_key(&binary.digest) {
                continue;
            }
            match self.load(binary) {
                Some(component) => drop(compiled.insert(binary.digest, Ok(component))),
                None => missing.push((name, binary)),
            }
        }
        if !missing.is_empty() {
            self.compile_in_parallel(missing);
        }
        binaries.iter().for_each(|(_, binary)| drop(binary.take_bytes()));
    }

    fn compile_in_parallel(&self, missing: Vec<(&str, &Binary)>) {
        let started = Instant::now();
        let names: Vec<&str> = missing.iter().map(|(name, _)| *name).collect();
        let progress = progress_bar(&names);
        let queue = Mutex::new(missing.into_iter());
        let next = || queue.lock().unwrap_or_else(PoisonError::into_inner).next();
        let workers = std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(names.len());
        std::thread::scope(|scope| {
            for _ in 0..workers {
                scope.spawn(|| {
                    while let Some((_, binary)) = next() {
                        let component = self.compile_one(binary);
                        self.compiled
                            .lock()
                            .unwrap_or_else(PoisonError::into_inner)
                            .insert(binary.digest, component);
                        progress.inc(1);
                    }
                });
            }
        });
        progress.finish_and_clear();
        tracing::info!(
            "Compiled {} in {:.1} s",
            summary(&names),
            started.elapsed().as_secs_f64()
        );
        let cache = self
            .backends
            .iter()
            .find_map(|backend| backend.get()?.as_ref().ok()?.cache.get()?.as_ref());
        cache.into_iter().for_each(Cache::remove_unused);
    }

    fn compile_one(&self, binary: &Binary) -> Result<Component, Problem> {
        let backend = self.backend(binary)?;
        let component = Component::from_binary(&backend.engine, &binary.take_bytes())
            .map_err(|error| uncompilable(binary, &error))?;
        if let Some(cache) = self.cache(backend) {
            cache.store(&binary.digest, &component);
        }
        Ok(component)
    }

    pub(super) fn component(&self, binary: &Binary) -> Result<Component, Problem> {
        let mut compiled = self.compiled.lock().unwrap_or_else(PoisonError::into_inner);
        compiled
            .entry(binary.digest)
            .or_insert_with(|| self.compile_one(binary))
            .clone()
    }
}

/// It draws on standard error, and only if that is a terminal.
fn progress_bar(names: &[&str]) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} Compiling [{bar:24}] {pos}/{len} {elapsed} {wide_msg}");
    let style = style
        .unwrap_or_else(|_| ProgressStyle::default_bar())
        .progress_chars("=> ");
    let progress = ProgressBar::new(names.len() as u64)
        .with_style(style)
        .with_message(summary(names));
    progress.enable_steady_tick(Duration::from_millis(100));
    progress
}

fn summary(names: &[&str]) -> String {
    match names.len() {
        ..=6 => names.join(", "),
        count => format!("{count} components"),
    }
}
