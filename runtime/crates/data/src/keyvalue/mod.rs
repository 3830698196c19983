//! Implements both drafts of `wasi:keyvalue`. They differ only in their types, which each call's signature provides.
//!
//! A bucket is either rows of a `table` or a `hash` in Redis. `placement` decides which at the start.

mod hash;
mod item;
mod location;
mod placement;
mod registry;
mod storage;
mod table;
mod transfer;

use std::sync::Arc;

use async_trait::async_trait;
use item::Item;
pub(super) use location::Location;
pub(super) use placement::Placement;
use table::TABLE;

use super::DEFAULT;
use super::source::DataSource;
use super::value::{ErrorKind, SqlError};
use wasmboot_config::diagnostics::BoxError;
use wasmboot_config::policy::{Charge, Policy};
use wasmboot_core::context::{Caller, HostCall, HostInterface};
use wasmboot_sandbox::{ResourceOwner, Shape, Values, ValuesBuilder};
use wasmboot_starters::redis::Redis;

const MAX_NAME_LENGTH: usize = 255;
/// An entry of PostgreSQL's index holds about 2,700 bytes for the bucket and the key together. The limit also applies
/// in Redis, so that an application can move between the two.
const MAX_KEY_LENGTH: usize = 2048;

pub(super) struct KeyValue {
    placement: Arc<Placement>,
    policy: Arc<Policy>,
}

pub(super) enum Backend {
    Table(Arc<DataSource>),
    Redis(Arc<Redis>),
}

struct Bucket {
    store: Store,
    /// The limit on the size of one result.
    max_bytes: usize,
    policy: Arc<Policy>,
}

enum Store {
    Rows(table::Rows),
    Hash(hash::Hash),
}

/// Calls a method that both stores have.
macro_rules! either {
    ($bucket:expr, $($call:tt)*) => {
        match &$bucket.store {
            Store::Rows(rows) => rows.$($call)*.await,
            Store::Hash(hash) => hash.$($call)*.await,
        }
    };
}

/// A key's value as it was read.
struct Cas {
    bucket: Arc<Bucket>,
    key: String,
    value: Option<Vec<u8>>,
    _held: Charge,
}

impl ResourceOwner for Bucket {}
impl ResourceOwner for Cas {}

#[async_trait]
impl HostInterface for KeyValue {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        let caller = &call.caller.clone();
        let [parameters, result] = call.signature.shapes();
        // The arguments are copied once, and a batch is copied a second time.
        let _held = self.policy.charge_memory(call.arguments.size().saturating_mul(2))?;
        let arguments = Item::read(call.arguments.view(parameters));
        let resource = call
            .arguments
            .proxies()
            .next()
            .map(|proxy| (proxy.owner_as::<Bucket>(), proxy.owner_as::<Cas>()));
        let outcome = match (call.name, resource, arguments.items()) {
            ("open", _, [name]) => self.open(caller, name.text()),
            ("[method]cas.current", Some((_, Some(cas))), _) => Ok(cas.value.clone().into()),
            ("swap", Some((_, Some(cas))), [_, value]) => match swap(caller, &cas, value.bytes()).await {
                Ok(None) => Ok(Item::Absent),
                Ok(Some(newer)) => Err(Item::case("cas-failed", newer)),
                Err(error) => Err(Item::case("store-error", error.into())),
            },
            (name, Some((Some(bucket), _)), [_, rest @ ..]) => {
                let ok = result.parts[0].shape.as_ref();
                call_method(caller, bucket, name.trim_start_matches("[method]bucket."), rest, ok)
                    .await
                    .inspect_err(|error| error.report_outage_to(caller))
                    .map_err(Item::from)
            }
            _ => {
                return Err(format!(
                    "it gave `{}` a resource that is not the host's bucket or cas",
                    call.name
                )
                .into());
            }
        };

        let mut builder = ValuesBuilder::new(result, usize::MAX);
        let mut held = None;
        let outcome = outcome.map_or_else(|error| Item::case("err", error), |value| Item::case("ok", value));
        outcome
            .write(&mut builder, result, 0, &mut held)
            .ok_or("the values are too large")?;
        Ok(held.into_iter().fold(builder.finish(), Values::with_host_resource))
    }
}

impl KeyValue {
    pub fn new(placement: Arc<Placement>, policy: Arc<Policy>) -> Self {
        Self { placement, policy }
    }

    fn open(&self, caller: &Caller, name: &str) -> Result<Item, Item> {
        let name = if name.is_empty() { DEFAULT } else { name };
        let is_name = name.len() <= MAX_NAME_LENGTH && !name.contains(char::is_control);
        let bean = caller
            .bean()
            .filter(|_| is_name)
            .ok_or(Item::case("no-such-store", Item::Absent))?;
        if !bean
            .definition
            .grants
            .buckets()
            .any(|granted| granted == name || granted == "*")
        {
            let bean = bean.name();
            tracing::warn!(
                bean,
                "Denied the bucket {name:?}. To allow it, add to [beans.{bean}]: allow.keyvalue = [{name:?}]"
            );
            return Err(Item::case("access-denied", Item::Absent));
        }
        let max_bytes = bean
            .definition
            .settings
            .limits
            .memory
            .0
            .try_into()
            .unwrap_or(usize::MAX);
        let store = match self
            .placement
            .backend
            .get()
            .ok_or(Item::case("no-such-store", Item::Absent))?
        {
            Backend::Table(source) => Store::Rows(table::Rows {
                source: source.clone(),
                name: name.to_owned(),
                max_bytes,
            }),
            Backend::Redis(redis) => Store::Hash(hash::Hash::new(redis.clone(), name)),
        };
        Ok(Item::Resource(Arc::new(Bucket {
            store,
            max_bytes,
            policy: self.policy.clone(),
        })))
    }
}

/// Runs a method of a bucket. `ok` is the shape of the function's successful result.
async fn call_method(
    caller: &Caller,
    bucket: Arc<Bucket>,
    name: &str,
    arguments: &[Item],
    ok: Option<&Shape>,
) -> Result<Item, SqlError> {
    if arguments.first().is_some_and(has_oversized_key) {
        return Err(ErrorKind::Invalid.because(format!("a key may have at most {MAX_KEY_LENGTH} bytes")));
    }
    let nothing = |()| Item::Absent;
    match (name, arguments) {
        ("get", [key]) => either!(bucket, get(caller, key.text())).map(Item::from),
        ("set", [key, value]) => either!(bucket, set(caller, key.text(), Some(value.bytes()))).map(nothing),
        ("delete", [key]) => either!(bucket, set(caller, key.text(), None)).map(nothing),
        ("exists", [key]) => either!(bucket, exists(caller, key.text())).map(Item::Flag),
        ("list-keys", [cursor]) => {
            let after = match cursor {
                Item::Absent => Some(0),
                Item::Number(number) => i64::try_from(*number).ok(),
                text => text.text().parse().ok(),
            };
            let (keys, next) = either!(
                bucket,
                keys(
                    caller,
                    after
                        .ok_or_else(|| ErrorKind::Invalid.because("the cursor is not one that `list-keys` returned"))?,
                )
            )?;
            let keys = keys.into_iter().map(|key| Item::Bytes(key.into_bytes())).collect();
            Ok(Item::Items(vec![
                Item::Items(keys),
                next.map_or(Item::Absent, |id| Item::Number(id.into())),
            ]))
        }
        ("increment", [key, Item::Number(delta)]) => either!(
            bucket,
            increment(
                caller,
                key.text(),
                *delta,
                ok.and_then(Shape::range).unwrap_or_default(),
            )
        )
        .map(Item::Number),
        ("[static]cas.new", [key]) => snapshot(caller, bucket, key.text()).await,
        ("get-many", [keys]) => {
            get_many(
                caller,
                &bucket,
                keys.items(),
                ok.and_then(Shape::inner).is_some_and(Shape::is_optional),
            )
            .await
        }
        ("set-many" | "delete-many", [entries]) => {
            let entry = |entry: &Item| match entry.items() {
                [key, value] => (key.text().to_owned(), Some(value.bytes().to_vec())),
                _ => (entry.text().to_owned(), None),
            };
            either!(bucket, set_many(caller, entries.items().iter().map(entry).collect())).map(nothing)
        }
        _ => Err(ErrorKind::Invalid.because(format!("there is no function `{name}`"))),
    }
}

/// `argument` is a key, a list of keys, or a list of keys with their values.
fn has_oversized_key(argument: &Item) -> bool {
    let keys = argument
        .items()
        .iter()
        .map(|entry| entry.items().first().unwrap_or(entry));
    keys.chain([argument]).any(|key| key.bytes().len() > MAX_KEY_LENGTH)
}

/// With `omits_missing`, a missing key has no entry at all, as the earlier type of the result requires.
async fn get_many(caller: &Caller, bucket: &Bucket, keys: &[Item], omits_missing: bool) -> Result<Item, SqlError> {
    let mut entries = Vec::new();
    let mut rest = bucket.max_bytes;
    let mut held = bucket.policy.memory.empty_charge();
    for key in keys {
        let value = either!(bucket, get(caller, key.text()))?;
        rest = rest
            .checked_sub(value.as_ref().map_or(0, Vec::len))
            .ok_or_else(|| ErrorKind::Invalid.because("the values take more than the bean's `limits.memory`"))?;
        held.grow((3 * size_of::<Item>() + key.bytes().len() + value.as_ref().map_or(0, Vec::len)) as u64)?;
        entries.push(match value {
            None if omits_missing => Item::Absent,
            value => Item::Items(vec![Item::Bytes(key.bytes().to_vec()), value.into()]),
        });
    }
    Ok(Item::Items(entries))
}

async fn snapshot(caller: &Caller, bucket: Arc<Bucket>, key: &str) -> Result<Item, SqlError> {
    let value = either!(bucket, get(caller, key))?;
    let held = bucket
        .policy
        .charge_memory(key.len() + value.as_ref().map_or(0, Vec::len))?;
    Ok(Item::Resource(Arc::new(Cas {
        bucket,
        _held: held,
        key: key.to_owned(),
        value,
    })))
}

/// Returns a newer snapshot if the value has changed since it was read.
async fn swap(caller: &Caller, cas: &Cas, value: &[u8]) -> Result<Option<Item>, SqlError> {
    if either!(cas.bucket, swap(caller, &cas.key, cas.value.as_deref(), value))? {
        Ok(None)
    } else {
        snapshot(caller, cas.bucket.clone(), &cas.key).await.map(Some)
    }
}
