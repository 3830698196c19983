//! Uses each function of both drafts of `wasi:keyvalue`.

use bindings::wasi::{keyvalue0_2_0_draft as first, keyvalue0_2_0_draft2 as second};
use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:keeper@1.0.0;
    interface keeper {
        first: func(bucket: string, words: string) -> result<string, string>;
        second: func(bucket: string, words: string) -> result<string, string>;
    }
    world keeper-bean {
        include wasi:keyvalue/imports@0.2.0-draft;
        include wasi:keyvalue/imports@0.2.0-draft2;
        export keeper;
    }"
);

fn text(bytes: Option<Vec<u8>>) -> String {
    bytes.map_or("none".to_owned(), |bytes| String::from_utf8(bytes).unwrap())
}

/// The steps that both drafts support, separated by `|`.
macro_rules! perform {
    ($draft:ident, $bucket:ident, $words:ident, $entry:expr, $other:expr, $cursor:expr) => {{
        let bucket = $draft::store::open(&$bucket).map_err(|error| error.to_string())?;
        let step = |step: &str| match step.split_whitespace().collect::<Vec<_>>()[..] {
            ["get", key] => bucket.get(key).map(text),
            ["set", key, value] => bucket.set(key, value.as_bytes()).map(|()| "set".to_owned()),
            ["delete", key] => bucket.delete(key).map(|()| "deleted".to_owned()),
            ["exists", key] => bucket.exists(key).map(|exists| exists.to_string()),
            ["add", key, delta] => {
                $draft::atomics::increment(&bucket, key, delta.parse().unwrap()).map(|sum| sum.to_string())
            }
            ["fill", count] => {
                let entries: Vec<_> = (0..count.parse().unwrap())
                    .map(|at: u32| (format!("k{at}"), at.to_string().into_bytes()))
                    .collect();
                $draft::batch::set_many(&bucket, &entries).map(|()| "filled".to_owned())
            }
            ["get-many", ref keys @ ..] => {
                let entries =
                    $draft::batch::get_many(&bucket, &Vec::from_iter(keys.iter().map(|key| key.to_string())))?;
                Ok(Vec::from_iter(entries.into_iter().map($entry)).join(" "))
            }
            // It deletes each page before it asks for the next.
            ["drain"] => {
                let mut page = bucket.list_keys(None)?;
                let mut sizes = Vec::new();
                loop {
                    sizes.push(page.keys.len());
                    $draft::batch::delete_many(&bucket, &page.keys)?;
                    if page.cursor.is_none() {
                        break Ok(format!("{sizes:?}"));
                    }
                    page = bucket.list_keys($cursor(&page.cursor))?;
                }
            }
            ["trap"] => std::process::abort(),
            ref words => $other(&bucket, words),
        };
        let outputs: Result<Vec<_>, _> = $words.split('|').map(step).collect();
        outputs
            .map(|outputs| outputs.join("; "))
            .map_err(|error| error.to_string())
    }};
}

/// Another write comes between the snapshot and the first swap.
fn swap(bucket: &second::store::Bucket, words: &[&str]) -> Result<String, second::store::Error> {
    use second::atomics::{Cas, CasError, swap};
    let ["swap", key, between, value] = words else {
        panic!("there is no step {words:?}")
    };
    let cas = Cas::new(bucket, key)?;
    let old = text(cas.current()?);
    bucket.set(key, between.as_bytes())?;
    let Err(CasError::CasFailed(newer)) = swap(cas, value.as_bytes()) else {
        return Ok(format!("{old}, at once"));
    };
    let seen = text(newer.current()?);
    Ok(format!("{old}, then {seen}: {}", swap(newer, value.as_bytes()).is_ok()))
}

struct Keeper;

#[bean(scope = "pooled")]
impl keeper::Guest for Keeper {
    fn first(bucket: String, words: String) -> Result<String, String> {
        let entry = |entry: Option<(String, Vec<u8>)>| {
            entry.map_or("none".to_owned(), |(key, value)| format!("{key}={}", text(Some(value))))
        };
        perform!(
            first,
            bucket,
            words,
            entry,
            |_, words| panic!("there is no step {words:?}"),
            |cursor: &Option<u64>| *cursor
        )
    }

    fn second(bucket: String, words: String) -> Result<String, String> {
        perform!(
            second,
            bucket,
            words,
            |(key, value)| format!("{key}={}", text(value)),
            swap,
            Option::as_deref
        )
    }
}
