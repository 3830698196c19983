//! Generates inputs for a fuzz target: a few seeded ones under `cargo test`, and libFuzzer's under `tests/fuzz`.
//!
//! A target is a test in a module called `fuzz`. Its seeds are its permanent corpus, so add each input that has failed.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use wit_parser::{ManglingAndAbi, Resolve};

const MUTANTS: usize = 400;
const SHARED_WORDS: [&str; 9] = [" ", "\n", "\t", "0", "-1", "99999999999999999999", "é", "İ", "😀"];

/// A world whose function `take` has a record with an optional field of each kind of type.
pub const EVERY_TYPE: &str = "package a:b@1.0.0;
    interface values {
        enum size { small, x-large }
        flags marks { a, b, c, d, e, f, g, h, i }
        record item { item-id: u8, tags: list<string>, note: option<string> }
        variant shape { dot, circle(f64), maybe(option<s16>), items(list<item>) }
        record all {
            flag: option<bool>, byte: option<s8>, big: option<u64>, float: option<f32>, letter: option<char>,
            text: option<string>, bytes: option<list<u8>>, size: option<size>, marks: option<marks>,
            shape: option<shape>, items: option<list<item>>, grid: option<list<list<u16>>>,
            pair: option<tuple<u8, string>>, fixed: option<list<u16, 2>>, table: option<map<string, s64>>,
            outcome: option<result<u8>>, twice: option<option<u8>>,
        }
        take: func(all: all);
        resource file { read: func() -> list<u8>; }
    }
    world both { import log: func(text: string); export values; }";

/// Fuzzes `check` with text. `words` are the tokens of the grammar, separated by spaces.
pub fn text(seeds: &[&str], words: &str, check: impl Fn(&str)) {
    let seeds = Vec::from_iter(seeds.iter().map(|seed| seed.as_bytes().to_vec()));
    bytes(&seeds, words, |input| check(&String::from_utf8_lossy(input)));
}

pub fn bytes(seeds: &[Vec<u8>], words: &str, check: impl Fn(&[u8])) {
    let words = Vec::from_iter(words.split_whitespace().chain(SHARED_WORDS).map(str::as_bytes));
    if let Some(folder) = std::env::var_os("FUZZ_FOLDER") {
        crate::libfuzzer::run(folder.into(), seeds, &words, &check);
    }
    let mut random = Rng::with_seed(1);
    let mutants = (0..MUTANTS).map(|_| mutant(&mut random, seeds, &words));
    for input in seeds.iter().cloned().chain(mutants) {
        let outcome = catch_unwind(AssertUnwindSafe(|| check(&input)));
        assert!(outcome.is_ok(), "the input was \"{}\"", input.escape_ascii());
    }
}

fn mutant(random: &mut Rng, seeds: &[Vec<u8>], words: &[&[u8]]) -> Vec<u8> {
    let mut input = seeds[random.usize(..seeds.len())].clone();
    for _ in 0..random.usize(1..4) {
        let start = random.usize(..=input.len());
        let end = (start + random.usize(..4)).min(input.len());
        let word = words[random.usize(..words.len())];
        let count = random.choice([0, 1, 1, 1, 1, 1, 2, 70]).unwrap();
        input.splice(start..end, word.repeat(count));
    }
    input
}

/// Builds a dummy component for the only world in `wit`.
pub fn component(wit: &str) -> Vec<u8> {
    let mut resolve = Resolve::new();
    let package = resolve.push_str("fuzz.wit", wit).unwrap();
    let world = resolve.select_world(&[package], None).unwrap();
    let mut module = wit_component::dummy_module(&resolve, world, ManglingAndAbi::Standard32);
    wit_component::embed_component_metadata(&mut module, &resolve, world, wit_component::StringEncoding::UTF8).unwrap();
    let encoder = wit_component::ComponentEncoder::default();
    encoder.module(&module).unwrap().encode().unwrap()
}

pub fn with_metadata(component: &[u8], text: &[u8]) -> Vec<u8> {
    let mut bytes = [component, &[0]].concat();
    let section = wasm_encoder::CustomSection {
        name: "wasmboot".into(),
        data: text.into(),
    };
    wasm_encoder::Encode::encode(&section, &mut bytes);
    bytes
}

/// Asserts that a problem has a place and a fix, and that its report holds nothing that a terminal would act on.
///
/// It is a macro because the crate that defines `Problem` uses it too, so this crate cannot depend on that one.
#[macro_export]
macro_rules! assert_helpful {
    ($problem:expr) => {{
        let problem = $problem;
        assert!(problem.place.is_some(), "no place: {problem}");
        assert!(problem.fix.is_some(), "no fix: {problem}");
        let report = problem.render(&Default::default(), false);
        assert!(
            !report.contains(|c: char| c.is_control() && !c.is_whitespace()),
            "{report:?}"
        );
    }};
}
