//! `cache` keeps a function's results, and `evict` forgets them.
//!
//! A result is kept only once the transaction that it was read in has committed, and only if no eviction of its
//! key was under way between that transaction's beginning and then. So no call sees one that an ended write made stale.

mod advice;
mod key;
mod store;

use std::sync::{Arc, Mutex};

use advice::{Cached, Evicting};
use key::Key;
use store::Store;

use crate::context::{Function, Position, Round, Service, lock};
use crate::diagnostics::{Problem, nearest};
use crate::environment::{Located, Shorthand};
use crate::plan::advice::{CacheSettings, EvictSettings};

/// All of a context's cached functions.
type Stores = Arc<Mutex<Vec<Arc<Cached>>>>;

#[derive(Default)]
pub(crate) struct Caches(Stores);

impl Service for Caches {
    fn plan(&self, round: &mut Round<'_>) {
        for function in round.functions() {
            for settings in &function.settings.evict {
                if let Some(advice) = round.keep(function.bean, self.evicting(function, settings)) {
                    round.advise(
                        function.bean,
                        function.id,
                        Position::Cache,
                        format!("evict {}", advice.name),
                        Arc::new(advice),
                    );
                }
            }
            let Some(settings) = &function.settings.cache else {
                continue;
            };
            if let Some(advice) = round.keep(
                function.bean,
                cached(function, &settings.0).map_err(|problem| problem.at(&settings.place)),
            ) {
                lock(&self.0).push(advice.clone());
                round.advise(
                    function.bean,
                    function.id,
                    Position::Cache,
                    format!("cache {}", advice.name),
                    advice,
                );
            }
        }
        let (context, is_last) = (round.context, round.is_last);
        for function in context.beans().filter(|_| is_last).flat_map(Function::all_of) {
            let problems = function
                .settings
                .evict
                .iter()
                .filter_map(|settings| self.check(function, settings).err());
            round.problems.extend(problems);
        }
    }
}

fn cached(function: Function<'_>, settings: &CacheSettings) -> Result<Arc<Cached>, Problem> {
    function.refuse_handles("cache")?;
    let most_bytes = settings
        .max_size
        .0
        .min(function.bean.definition.settings.limits.memory.0);
    Ok(Arc::new(Cached {
        name: settings.name.clone().unwrap_or_else(|| function.bean.name().to_owned()),
        subject: function.to_string(),
        key: Key::new(function, settings.key.as_deref())?,
        store: Store::new(settings.max_entries.get().into(), most_bytes, settings.ttl.0),
    }))
}

impl Caches {
    fn evicting(
        &self,
        function: Function<'_>,
        settings: &Located<Shorthand<EvictSettings>>,
    ) -> Result<Evicting, Problem> {
        let key = settings
            .0
            .key
            .as_deref()
            .map(|parts| Key::new(function, Some(parts)))
            .transpose()?;
        Ok(Evicting {
            name: settings.0.name.clone(),
            key,
            all: self.0.clone(),
        })
    }

    /// Once all caches are known. An eviction that could never find its result would leave that stale.
    fn check(&self, function: Function<'_>, settings: &Located<Shorthand<EvictSettings>>) -> Result<(), Problem> {
        let (Evicting { name, key, .. }, all) = (self.evicting(function, settings)?, lock(&self.0));
        let mut named = all.iter().filter(|cached| cached.name == name).peekable();
        if named.peek().is_none() {
            let fix = nearest(&name, all.iter().map(|cached| cached.name.as_str())).map_or(
                "give a function `cache.name`, which is otherwise its bean's name".to_owned(),
                |near| format!("did you mean `{near}`?"),
            );
            return Err(Problem::warning(
                "no-such-cache",
                format!("{function} evicts from `{name}`, and there is no such cache"),
            )
            .at(&settings.place)
            .fix(fix));
        }
        match key.and_then(|key| Some((named.find(|cached| cached.key.to_string() != key.to_string())?, key))) {
            Some((cached, key)) => Err(Problem::error(
                "type-mismatch",
                format!(
                    "{function} evicts by the key {key}, and {} is cached by {}",
                    cached.subject, cached.key
                ),
            )
            .at(&settings.place)
            .fix("give both the same kind of `key`, give the caches different names, or evict without a key")),
            None => Ok(()),
        }
    }
}
