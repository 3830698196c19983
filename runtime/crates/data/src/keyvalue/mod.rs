//! Answers `wasi:keyvalue`, in both drafts. They differ only in types, which each call's signature gives.
//!
//! A bucket is rows of a `table`, or a `hash` in Redis. At the start, `placement` decides which.

mod hash;
mod item;
mod location;
mod moving;
mod placement;
mod register;
mod storage;
mod table;

use std::sync::Arc;

use async_trait::async_trait;
use item::Item;
pub(super) use location::Location;
pub(super) use placement::Placement;
use table::TABLE;

use super::DEFAULT;
use super::source::DataSource;
use super::value::{ErrorKind, SqlError};
use wasmboot_config::tenancy::{self, Charge};
use wasmboot_core::context::{Caller, HostCall, HostInterface};
use wasmboot_sandbox::{Builder, Owner, Shape, Values};
use wasmboot_starters::redis::Redis;

const LONGEST_NAME: usize = 255;
/// PostgreSQL's index holds about 2,700 bytes for the bucket and the key together. It holds in Redis as well, so that
/// an application can move between the two.
const LONGEST_KEY: usize = 2048;

pub(super) struct KeyValue(pub Arc<Placement>);

pub(super) enum Backend {
    Table(Arc<DataSource>),
    Redis(Arc<Redis>),
}

struct Bucket {
    store: Store,
    /// The most that one answer may take.
    most_bytes: usize,
}

enum Store {
    Rows(table::Rows),
    Hash(hash::Hash),
}

/// Both stores have the same functions.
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

impl Owner for Bucket {}
impl Owner for Cas {}

#[async_trait]
impl HostInterface for KeyValue {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, String> {
        let (caller, [parameters, result]) = (&call.caller.clone(), call.signature.shapes());
        // Its arguments are copied, and a batch is copied again.
        let _held =
            tenancy::charge_memory(call.arguments.size().saturating_mul(2)).map_err(|exceeded| exceeded.to_string())?;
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
                answer(caller, bucket, name.trim_start_matches("[method]bucket."), rest, ok)
                    .await
                    .inspect_err(|error| error.report_outage_to(caller))
                    .map_err(Item::from)
            }
            _ => {
                return Err(format!(
                    "it gave `{}` a resource that is not the host's bucket or cas",
                    call.name
                ));
            }
        };

        let (mut builder, mut held) = (Builder::new(result, usize::MAX), None);
        let outcome = outcome.map_or_else(|error| Item::case("err", error), |value| Item::case("ok", value));
        outcome
            .write(&mut builder, result, 0, &mut held)
            .ok_or("the values are too large")?;
        Ok(held.into_iter().fold(builder.finish(), Values::holding))
    }
}

impl KeyValue {
    fn open(&self, caller: &Caller, name: &str) -> Result<Item, Item> {
        let name = if name.is_empty() { DEFAULT } else { name };
        let is_name = name.len() <= LONGEST_NAME && !name.contains(char::is_control);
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
        let most_bytes = bean
            .definition
            .settings
            .limits
            .memory
            .0
            .try_into()
            .unwrap_or(usize::MAX);
        let store = match self.0.backend.get().ok_or(Item::case("no-such-store", Item::Absent))? {
            Backend::Table(source) => Store::Rows(table::Rows {
                source: source.clone(),
                name: name.to_owned(),
                most_bytes,
            }),
            Backend::Redis(redis) => Store::Hash(hash::Hash::new(redis.clone(), name)),
        };
        Ok(Item::Resource(Arc::new(Bucket { store, most_bytes })))
    }
}

/// `ok` is the shape of the function's success.
async fn answer(
    caller: &Caller,
    bucket: Arc<Bucket>,
    name: &str,
    arguments: &[Item],
    ok: Option<&Shape>,
) -> Result<Item, SqlError> {
    if arguments.first().is_some_and(has_too_long_a_key) {
        return Err(ErrorKind::Invalid.because(format!("a key may have at most {LONGEST_KEY} bytes")));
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
                    after.ok_or_else(|| ErrorKind::Invalid.because("the cursor is not one that `list-keys` gave"))?,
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
fn has_too_long_a_key(argument: &Item) -> bool {
    let keys = argument
        .items()
        .iter()
        .map(|entry| entry.items().first().unwrap_or(entry));
    keys.chain([argument]).any(|key| key.bytes().len() > LONGEST_KEY)
}

/// The earlier form of the result has nothing at all for a key that is missing.
async fn get_many(caller: &Caller, bucket: &Bucket, keys: &[Item], omits_missing: bool) -> Result<Item, SqlError> {
    let (mut entries, mut rest, mut held) = (Vec::new(), bucket.most_bytes, tenancy::charge_memory(0)?);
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
    let held = tenancy::charge_memory(key.len() + value.as_ref().map_or(0, Vec::len))?;
    Ok(Item::Resource(Arc::new(Cas {
        bucket,
        _held: held,
        key: key.to_owned(),
        value,
    })))
}

/// Gives a newer snapshot if the value has changed.
async fn swap(caller: &Caller, cas: &Cas, value: &[u8]) -> Result<Option<Item>, SqlError> {
    match either!(cas.bucket, swap(caller, &cas.key, cas.value.as_deref(), value))? {
        true => Ok(None),
        false => snapshot(caller, cas.bucket.clone(), &cas.key).await.map(Some),
    }
}
