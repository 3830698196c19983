//! Untrusted templates. The host keeps their text, and a worker process parses and renders them.
//!
//! Workers are pooled and shared, so a worker asks the host for templates, messages and tokens as it needs them.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use minijinja::Environment;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::engine::{self, Query};
use super::variables::Variables;
use super::{SyntaxError, answer};
use crate::exchange::Exchange;
use crate::responses::json::to_json;
use wasmboot_config::diagnostics::{BoxError, TextFile};
use wasmboot_config::policy::{Charge, Policy};
use wasmboot_config::worker_process::{JobResult, TemplateJob, ask_host};

/// The job that a worker process must know in order to render views.
pub const VIEW_JOB: TemplateJob = TemplateJob {
    name: "view",
    work: run_in_worker,
};

const MAX_VALID_HASHES: usize = 16_384;
/// A worker drops its parsed templates once their texts exceed this size.
const MAX_CACHED_BYTES: usize = 512 << 10;
/// An engine counts as this much by itself.
const ENGINE_BYTES: usize = 4 << 10;

/// The hashes of the texts that have parsed, so that waking a tenant needs no worker.
static VALID_HASHES: LazyLock<Mutex<HashSet<blake3::Hash>>> = LazyLock::new(Mutex::default);

thread_local! {
    /// A worker's engines, by the hash of all the names and texts of their application's templates.
    static ENGINES: RefCell<HashMap<String, Environment<'static>>> = RefCell::default();
    static CACHED_BYTES: Cell<usize> = const { Cell::new(0) };
}

#[derive(Serialize, Deserialize)]
enum Job<M> {
    Parse(String),
    Render {
        templates_hash: String,
        name: String,
        variables: Box<Variables<M>>,
    },
}

pub(super) struct WorkerTemplates {
    policy: Arc<Policy>,
    pub files: BTreeMap<String, Arc<TextFile>>,
    /// Covers all the names and texts.
    hash: blake3::Hash,
    charge: Charge,
}

impl WorkerTemplates {
    pub fn new(policy: Arc<Policy>) -> Self {
        Self {
            charge: policy.memory.empty_charge(),
            policy,
            files: BTreeMap::new(),
            hash: blake3::hash(b""),
        }
    }

    /// A failure that concerns no particular line is reported at the first.
    pub fn add(&mut self, name: String, file: &Arc<TextFile>) -> Result<(), SyntaxError> {
        let at_first_line = |reason: String| SyntaxError { line: 1, reason };
        let size = file.text.len() as u64;
        self.charge
            .grow(size)
            .map_err(|error| at_first_line(error.to_string()))?;
        let text_hash = blake3::hash(file.text.as_bytes());
        if !VALID_HASHES.lock().contains(&text_hash) {
            let parsed = self
                .parse(&file.text)
                .map_err(|error| at_first_line(error.to_string()))?;
            parsed?;
            let mut valid = VALID_HASHES.lock();
            if valid.len() >= MAX_VALID_HASHES {
                valid.clear();
            }
            valid.insert(text_hash);
        }
        self.hash = blake3::hash(&[self.hash.as_bytes(), text_hash.as_bytes(), name.as_bytes()].concat());
        self.files.insert(name, file.clone());
        Ok(())
    }

    /// The outer error means that the worker could not tell.
    fn parse(&self, text: &str) -> Result<Result<(), SyntaxError>, BoxError> {
        let job = to_json(&Job::<()>::Parse(text.to_owned()), &self.policy)?;
        Ok(serde_json::from_str(&VIEW_JOB.run_at_start(&self.policy, &job)?)?)
    }

    pub fn render(
        &self,
        name: String,
        variables: Variables<impl Serialize>,
        exchange: &Exchange,
    ) -> Result<String, BoxError> {
        let job = Job::Render {
            templates_hash: self.hash.to_string(),
            name,
            variables: Box::new(variables),
        };
        let job = to_json(&job, &self.policy)?;
        let _charge = self.policy.charge_memory(2 * job.len())?;
        let answer_worker = |query: &str| match serde_json::from_str(query).map_err(|error| error.to_string())? {
            Query::Template(name) => self.files.get(&name).map(|file| file.text.clone()).ok_or(name),
            query => answer(exchange, query),
        };
        Ok(VIEW_JOB.run(&self.policy, &job, answer_worker)?)
    }
}

fn run_in_worker(job: &str) -> JobResult {
    run_job(job).map_err(|error| error.to_string())
}

fn run_job(job: &str) -> Result<String, BoxError> {
    match serde_json::from_str::<Job<serde_json::Value>>(job)? {
        Job::Parse(text) => {
            let parsed = Environment::empty().template_from_str(&text).map(drop);
            Ok(serde_json::to_string(&parsed.map_err(SyntaxError::from))?)
        }
        Job::Render {
            templates_hash,
            name,
            variables,
        } => ENGINES.with_borrow_mut(|engines| {
            if CACHED_BYTES.get() > MAX_CACHED_BYTES {
                engines.clear();
                CACHED_BYTES.set(0);
            }
            let engine = engines.entry(templates_hash).or_insert_with(lazily_loading_engine);
            Ok(engine::render(engine, &name, *variables, query_host)?)
        }),
    }
}

fn lazily_loading_engine() -> Environment<'static> {
    let count = |bytes: usize| CACHED_BYTES.set(CACHED_BYTES.get().saturating_add(bytes));
    count(ENGINE_BYTES);
    let mut engine = engine::new();
    engine.set_loader(move |name| {
        let text = query_host(Query::Template(name.to_owned())).ok();
        Ok::<_, minijinja::Error>(text.inspect(|text| count(text.len())))
    });
    engine
}

fn query_host(query: Query) -> JobResult {
    ask_host(&serde_json::to_string(&query).map_err(|error| error.to_string())?)
}
