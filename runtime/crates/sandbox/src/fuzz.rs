//! Fuzzes the reading of components, of values as JSON and as WAVE, and of granted origins.

use serde::de::IgnoredAny;
use wasmboot_testing::fuzzing::{self, EVERY_TYPE, component, with_metadata};

use super::host::{Endpoint, Origin};
use super::{FieldPath, Shape, Type, Values, ValuesBuilder, World};

/// Returns a record with an optional field of each kind of type.
fn every_type() -> Type {
    let world = World::read(&component(EVERY_TYPE), "test").unwrap();
    world.exports[0].functions["take"].params[0].clone()
}

#[test]
fn components() {
    let seeds = [with_metadata(&component(EVERY_TYPE), b"scope = 'pooled'")];
    fuzzing::bytes(&seeds, "\0 \x01 \x7f wasmboot @ /", |bytes| {
        match World::read(bytes, "test") {
            Ok(world) if world.check_complexity().is_ok() => {
                let ports = world.imports.iter().chain(&world.exports);
                for signature in ports.flat_map(|port| port.functions.values()) {
                    assert_eq!(signature.shapes()[0].parts.len(), signature.names.len(), "{signature}");
                }
            }
            Ok(_) => {}
            Err(problem) => assert!(problem.fix.is_some(), "{problem}"),
        }
    });
}

#[test]
fn json_values() {
    let seeds = [
        r#"{"flag":true,"byte":-1,"big":1e3,"float":"NaN","letter":"é","text":"\n","bytes":"AQ==","size":"x-large"}"#,
        r#"{"marks":["a","i"],"shape":{"items":[{"itemId":1,"tags":["a","b"]},{"item_id":2,"tags":[]}]},"twice":null}"#,
        r#"{"grid":[[1],[2,3],[]],"pair":[1,"a"],"fixed":[1,2],"table":[["a",1]],"outcome":"err","shape":"maybe"}"#,
    ];
    let words = r#"{ } [ ] , : " \ null true 1.0 1e39 "ok" "none" "dot" "circle" "shape": "items": "pair":"#;
    let types = [every_type()];
    let shape = Shape::of(&types[0]);
    // Returns the value as JSON again, if the text has no errors.
    let read = |text: &[u8]| {
        let mut builder = ValuesBuilder::new(&shape, 1 << 24);
        builder.put_json(&shape, 0, text, FieldPath::Root).ok()?;
        let is_valid = builder.errors.is_empty();
        let values = builder.finish();
        values.decode(&types).unwrap();
        is_valid.then(|| serde_json::to_string(&values.view(&shape)).unwrap())
    };
    assert!(seeds.iter().all(|seed| read(seed.as_bytes()).is_some()));
    fuzzing::bytes(&seeds.map(Vec::from), words, |text| {
        if let Some(written) = read(text) {
            serde_json::from_slice::<IgnoredAny>(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)).unwrap();
            assert_eq!(read(written.as_bytes()), Some(written));
        }
    });
}

#[test]
fn wave_values() {
    let seeds = [
        r#"{flag: true, byte: -1, float: nan, letter: 'é', text: "\u{a}", bytes: [1], size: x-large, marks: {a, i}}"#,
        r#"{shape: items([{item-id: 1, tags: ["a"]}]), twice: some(none), pair: (1, "a"), outcome: some(err)}"#,
        r#"{grid: [[1], []], fixed: [1, 2], table: [("a", 1)]}"#,
    ];
    let types = [every_type()];
    let read = |text: &str| Some(Values::from_wave(&types, text).ok()?.to_wave(&types).unwrap());
    assert!(seeds.iter().all(|seed| read(seed).is_some()));
    fuzzing::text(
        &seeds,
        r#"{ } [ ] ( ) , : " """ ' \ % // some( none ok( inf {:}"#,
        |text| {
            // Unless it is optimised, wasm-wave's lexer takes stack for each character of a token.
            if let Some(written) = Some(text).filter(|text| text.len() <= 4096).and_then(read) {
                assert_eq!(read(&written), Some(written));
            }
        },
    );
}

#[test]
fn origins() {
    let seeds = [
        "https://*.example.com/",
        "http://[::ffff:192.0.2.1]:*",
        "tcp://db.example:5432",
    ];
    fuzzing::text(&seeds, ":// : * *. [ ] / @ udp", |text| {
        let read = |text: &str| {
            let endpoint = Endpoint::try_from(text.to_owned()).map(|endpoint| endpoint.0);
            Origin::try_from(text.to_owned()).or(endpoint).ok()
        };
        if let Some(origin) = read(text) {
            assert!(origin.covers(&origin));
            assert_eq!(read(&origin.to_string()), Some(origin));
        }
    });
}
