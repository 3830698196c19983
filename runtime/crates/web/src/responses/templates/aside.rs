//! A tenant's templates. The host keeps their text, and a child process parses and renders them.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, LazyLock, Mutex};

use minijinja::{Environment, Error};
use serde::{Deserialize, Serialize};

use super::engine::{self, Question};
use super::variables::Variables;
use super::{Mistake, answer};
use crate::exchange::Exchange;
use crate::responses::json::to_json;
use wasmboot_config::diagnostics::TextFile;
use wasmboot_config::tenancy::{Answer, Charge, Tenancy, Trade, ask_the_host};
use wasmboot_core::context::lock;

pub const VIEWS: Trade = Trade { name: "view", work };

const MOST_KNOWN_AS_VALID: usize = 16_384;
/// Of the templates that a child keeps parsed. A set counts for some by itself.
const MOST_KEPT_BYTES: usize = 512 << 10;
const BYTES_OF_A_SET: usize = 4 << 10;

/// The hashes of texts that have parsed, so that waking a tenant asks no child.
static VALID: LazyLock<Mutex<HashSet<blake3::Hash>>> = LazyLock::new(Mutex::default);

thread_local! {
    /// In the child, by the hash of all the names and texts.
    static SETS: RefCell<HashMap<String, Environment<'static>>> = RefCell::default();
    static KEPT_BYTES: Cell<usize> = const { Cell::new(0) };
}

#[derive(Serialize, Deserialize)]
enum Job<M> {
    Parse(String),
    Render {
        set: String,
        name: String,
        variables: Box<Variables<M>>,
    },
}

pub(super) struct Sources {
    tenancy: Arc<Tenancy>,
    pub files: BTreeMap<String, Arc<TextFile>>,
    set: blake3::Hash,
    charge: Charge,
}

impl Sources {
    pub fn new(tenancy: Arc<Tenancy>) -> Self {
        Self {
            charge: tenancy.memory.empty_charge(),
            tenancy,
            files: BTreeMap::new(),
            set: blake3::hash(b""),
        }
    }

    pub fn add(&mut self, name: String, file: &Arc<TextFile>) -> Result<(), Mistake> {
        let (hash, of_the_whole) = (blake3::hash(file.text.as_bytes()), |reason| (1, reason));
        self.charge
            .grow(file.text.len() as u64)
            .map_err(|exceeded| of_the_whole(exceeded.to_string()))?;
        if !lock(&VALID).contains(&hash) {
            let job = to_json(&Job::<()>::Parse(file.text.clone()));
            let verdict = job
                .and_then(|job| VIEWS.run_at_start(&self.tenancy, &job))
                .map_err(of_the_whole)?;
            serde_json::from_str::<Result<(), Mistake>>(&verdict)
                .map_err(|error| of_the_whole(error.to_string()))??;
            let mut valid = lock(&VALID);
            if valid.len() >= MOST_KNOWN_AS_VALID {
                valid.clear();
            }
            valid.insert(hash);
        }
        self.set = blake3::hash(&[self.set.as_bytes(), hash.as_bytes(), name.as_bytes()].concat());
        self.files.insert(name, file.clone());
        Ok(())
    }

    pub fn render(&self, name: String, variables: Variables<impl Serialize>, exchange: &Exchange) -> Answer {
        let job = to_json(&Job::Render {
            set: self.set.to_string(),
            name,
            variables: Box::new(variables),
        })?;
        let _held = self
            .tenancy
            .memory
            .charge(2 * job.len() as u64)
            .map_err(|exceeded| exceeded.to_string())?;
        VIEWS.run(&self.tenancy, &job, |question| {
            match serde_json::from_str(question).map_err(|error| error.to_string())? {
                Question::Template(name) => self.files.get(&name).map(|file| file.text.clone()).ok_or(name),
                question => answer(exchange, question),
            }
        })
    }
}

/// In the child.
fn work(job: &str) -> Answer {
    match serde_json::from_str::<Job<serde_json::Value>>(job).map_err(|error| error.to_string())? {
        Job::Parse(text) => to_json(
            &Environment::empty()
                .template_from_str(&text)
                .map(drop)
                .map_err(super::mistake),
        ),
        Job::Render { set, name, variables } => SETS.with_borrow_mut(|sets| {
            if KEPT_BYTES.get() > MOST_KEPT_BYTES {
                sets.clear();
                KEPT_BYTES.set(0);
            }
            let engine = sets.entry(set).or_insert_with(loading_engine);
            engine::render(engine, &name, *variables, ask).map_err(|error| error.to_string())
        }),
    }
}

fn loading_engine() -> Environment<'static> {
    let keep = |bytes: usize| KEPT_BYTES.set(KEPT_BYTES.get().saturating_add(bytes));
    let mut engine = engine::new();
    keep(BYTES_OF_A_SET);
    engine.set_loader(move |name| {
        let text = ask(Question::Template(name.to_owned())).ok();
        Ok::<_, Error>(text.inspect(|text| keep(text.len())))
    });
    engine
}

fn ask(question: Question) -> Answer {
    ask_the_host(&to_json(&question)?)
}
