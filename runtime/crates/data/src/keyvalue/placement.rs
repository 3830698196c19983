//! Decides where the buckets are, and refuses a start that would hide those that are stored elsewhere.

use std::sync::{Arc, OnceLock};

use indexmap::{IndexMap, IndexSet};

use super::location::Location;
use super::storage::{Hashes, Storage};
use super::transfer::{move_all, wait_for_others};
use super::{Backend, TABLE, registry};
use crate::DEFAULT;
use crate::connection::Dialect;
use crate::settings::{KeyValueSettings, StoreKind};
use crate::source::DataSource;
use crate::sources::DataSources;
use wasmboot_config::diagnostics::{Problem, counted};
use wasmboot_config::environment::Located;
use wasmboot_starters::redis::Redis;

pub(crate) struct Placement {
    pub settings: KeyValueSettings,
    pub sources: Arc<DataSources>,
    pub redis: Option<Arc<Redis>>,
    pub is_temporary: bool,
    /// Replaces Redis in a test. It is a separate data source so that, like Redis, it takes part in no transaction.
    pub stand_in: Option<Arc<DataSource>>,
    /// This is set before any bean that needs buckets starts.
    pub backend: OnceLock<Backend>,
}

impl Placement {
    /// Returns the location that the settings name, or `None` if Redis may hold the buckets of an earlier start.
    pub fn configured(&self) -> Result<Option<Location>, Problem> {
        let settings = &self.settings;
        for text in settings
            .move_from
            .iter()
            .chain(&settings.ignore)
            .filter(|text| text.value != "*")
        {
            self.location(text)?;
        }
        if let Some(store) = settings.store.as_ref().filter(|store| store.value == StoreKind::Redis) {
            if self.redis.is_none() && self.stand_in.is_none() {
                let problem = Problem::error("invalid-value", "the buckets are to be in Redis, and there is none");
                return Err(problem.at(&store.place).fix("set `app.redis.url`"));
            }
            return Ok(Some(self.own_prefix()));
        }
        if let Some(name) = &settings.datasource {
            return Ok(Some(Location::Sql(name.value.clone())));
        }
        let is_open =
            settings.store.is_none() && settings.move_from.is_empty() && self.redis.is_some() && !self.is_temporary;
        Ok((!is_open).then(Location::default_source))
    }

    pub async fn choose(&self) -> Result<Location, Problem> {
        if let Some(location) = self.configured()? {
            return Ok(location);
        }
        let redis = self.own_prefix();
        let sql = Location::default_source();
        let may_be_there = !self.ignores(&redis) && self.is_in_use(&redis).await?;
        if !may_be_there || (!self.ignores(&sql) && self.storage(&sql)?.has_entries().await?) {
            return Ok(sql);
        }
        tracing::warn!(
            "The buckets stay in Redis, where they take part in no transaction. \
             Confirm that with app.keyvalue.store=redis, or move them to SQL with app.keyvalue.move-from=redis"
        );
        Ok(redis)
    }

    /// Makes `target` available to the beans, after checking that no buckets are left anywhere else.
    pub async fn open(&self, target: &Location) -> Result<(), Problem> {
        let backend = match (target, &self.stand_in) {
            (Location::Sql(name), _) => Backend::Table(self.sources.find(name)?),
            (Location::Redis(_), Some(stand_in)) => Backend::Table(stand_in.clone()),
            (Location::Redis(_), None) => Backend::Redis(self.redis()?.clone()),
        };
        if let Backend::Table(source) = &backend {
            TABLE.open(source).await?;
        }
        // Nothing real may be moved to a database that is about to be dropped.
        if !self.is_temporary {
            self.consolidate(target).await?;
        }
        _ = self.backend.set(backend);
        Ok(())
    }

    async fn consolidate(&self, target: &Location) -> Result<(), Problem> {
        let default = self.sources.find(DEFAULT)?;
        let registered = registry::read(&default).await?;
        for (location, server) in registered.iter().filter(|(location, _)| !self.ignores(location)) {
            self.check_reachable(location, server).await?;
        }
        for text in &self.settings.move_from {
            let outcome = self.move_from(&self.location(text)?, target).await;
            outcome.map_err(|problem| problem.at(&text.place))?;
        }

        for location in self.others(target, &registered).await? {
            let is_known = registered.contains_key(&location) || location == Location::default_source();
            let has_entries = match self.storage(&location)?.has_entries().await {
                // An unreachable data source must not stop the start if the buckets were never in it.
                Err(_) if !is_known && matches!(location, Location::Sql(_)) => false,
                outcome => outcome?,
            };
            if has_entries && self.holds_others(&location, target).await? {
                return Err(hidden_buckets(&location, target));
            }
            if registered.contains_key(&location) {
                registry::remove(&default, &location).await?;
            }
            if let Storage::Redis(hashes) = self.storage(&location)? {
                hashes.unmark().await?;
            }
        }

        // A full Redis, a read-only disk or a user who may not create tables must not stop a start that hides nothing.
        if let Err(problem) = self.remember(target, &default, &registered).await {
            tracing::info!("It cannot be noted where the buckets are: {}", problem.message);
        }
        Ok(())
    }

    async fn remember(
        &self,
        target: &Location,
        default: &DataSource,
        registered: &IndexMap<Location, String>,
    ) -> Result<(), Problem> {
        let mut server = String::new();
        if let Storage::Redis(hashes) = self.storage(target)? {
            hashes.mark().await?;
            server = self.redis()?.server();
        }
        if *target != Location::default_source() && registered.get(target) != Some(&server) {
            registry::add(default, target, &server).await?;
        }
        Ok(())
    }

    /// Returns the other reachable locations, which must all be empty.
    async fn others(
        &self,
        target: &Location,
        registered: &IndexMap<Location, String>,
    ) -> Result<IndexSet<Location>, Problem> {
        let mut others = IndexSet::from_iter(registered.keys().cloned());
        others.extend(self.sources.usable().map(|source| Location::Sql(source.name.clone())));
        if let Some(redis) = &self.redis {
            others.insert(self.own_prefix());
            // wasmboot 0.1 did not register its buckets, so the prefixes that it may have used are tried. A prefix
            // belongs to another application if it is marked, or if this user may not read it.
            if !self.storage(target)?.has_entries().await? {
                for prefix in redis.default_prefixes() {
                    if let Ok(false) = Hashes::new(redis, &prefix).is_marked().await {
                        others.insert(Location::Redis(prefix));
                    }
                }
            }
        }
        others.retain(|location| location != target && !self.ignores(location));
        Ok(others)
    }

    /// Whether a location has entries, and is not just `target` under another name.
    async fn holds_others(&self, location: &Location, target: &Location) -> Result<bool, Problem> {
        let mut storage = self.storage(location)?;
        Ok(location != target
            && storage.has_entries().await?
            && !storage.is_same_as(&mut self.storage(target)?).await?)
    }

    async fn check_reachable(&self, location: &Location, server: &str) -> Result<(), Problem> {
        let (cause, fix) = match (location, &self.redis) {
            (Location::Sql(name), _) if self.sources.find(name).is_err() => (
                "there is no such data source any more".to_owned(),
                format!("put [app.datasources.{name}] back"),
            ),
            (Location::Redis(_), None) => (
                "`app.redis.url` is not set".to_owned(),
                format!("lead `app.redis.url` to {server} again"),
            ),
            // A server that has taken over the registered server's data also has the mark.
            (Location::Redis(_), Some(redis)) if redis.server() != server && !self.is_in_use(location).await? => (
                format!("the server at {} does not have them", redis.server()),
                format!("lead `app.redis.url` to {server} again"),
            ),
            _ => return Ok(()),
        };
        let message = format!(
            "this application has kept its buckets in {}, and {cause}",
            location.describe()
        );
        Err(Problem::error("hidden-buckets", message).fix(format!(
            "{fix}, and move them with `app.keyvalue.move-from = \"{location}\"`; \
             or do without them, with `app.keyvalue.ignore = \"{location}\"`"
        )))
    }

    async fn move_from(&self, location: &Location, target: &Location) -> Result<(), Problem> {
        if self.holds_others(location, target).await? {
            if let Location::Sql(name) = target
                && let source = self.sources.find(name)?
                && source.dialect == Dialect::Sqlite
                && source.files().is_empty()
            {
                let message = format!("the buckets would be moved to {source}, which ends with the application");
                return Err(Problem::error("invalid-value", message).fix("give that data source a file or a server"));
            }
            if let Location::Sql(name) = location {
                TABLE.open(&*self.sources.find(name)?).await?;
            }
            let moved = move_all(&mut self.storage(location)?, &mut self.storage(target)?).await?;
            let from = location.describe();
            let to = target.describe();
            tracing::info!("Moved {} from {from} to {to}", counted(moved.count, "key"));
            if !moved.conflicts.is_empty() && !self.ignores(location) {
                let message = format!("some keys in {from} have another value in {to}, so they were not moved");
                let mut problem = Problem::error("hidden-buckets", message).fix(format!(
                    "delete the values that you do not want; or leave those behind, with `app.keyvalue.ignore = \"{location}\"`"
                ));
                for (bucket, count) in &moved.conflicts {
                    problem = problem.note(format!("{} in the bucket {bucket:?}", counted(count, "key")));
                }
                return Err(problem);
            }
        }
        let locked = if matches!(target, Location::Sql(_)) {
            target
        } else {
            location
        };
        wait_for_others(&mut self.storage(locked)?).await
    }

    async fn is_in_use(&self, location: &Location) -> Result<bool, Problem> {
        let mut storage = self.storage(location)?;
        if let Storage::Redis(hashes) = &storage
            && hashes.is_marked().await?
        {
            return Ok(true);
        }
        storage.has_entries().await
    }

    fn storage(&self, location: &Location) -> Result<Storage, Problem> {
        Ok(match location {
            Location::Sql(name) => Storage::for_source(self.sources.find(name)?),
            Location::Redis(prefix) => Storage::Redis(Hashes::new(self.redis()?, prefix)),
        })
    }

    fn redis(&self) -> Result<&Arc<Redis>, Problem> {
        self.redis.as_ref().ok_or_else(|| {
            Problem::error("invalid-value", "buckets are to be moved from Redis, and there is none")
                .fix("set `app.redis.url`; or, once they have been moved, remove `app.keyvalue.move-from`")
        })
    }

    fn own_prefix(&self) -> Location {
        Location::Redis(self.redis.as_deref().map(Redis::prefix).unwrap_or_default().to_owned())
    }

    fn location(&self, text: &Located<String>) -> Result<Location, Problem> {
        Location::from_setting(text, self.redis.as_deref())
    }

    fn ignores(&self, location: &Location) -> bool {
        let is_named =
            |text: &Located<String>| text.value == "*" || self.location(text).is_ok_and(|named| named == *location);
        self.settings.ignore.iter().any(is_named)
    }
}

fn hidden_buckets(location: &Location, target: &Location) -> Problem {
    let message = format!(
        "buckets are stored in {}, and these settings would hide them by using {}",
        location.describe(),
        target.describe()
    );
    Problem::error("hidden-buckets", message)
        .note(format!("to use them where they are, set {}", location.settings()))
        .fix(format!(
            "if they are another application's, set `app.keyvalue.ignore = \"{location}\"`; \
             if they are this one's, stop all replicas, and move them by starting once with --app.keyvalue.move-from={location}"
        ))
}
