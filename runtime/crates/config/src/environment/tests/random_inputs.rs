//! Seeded property tests of the parsers.

use fastrand::Rng;

use super::{codes, environment_with, parse};
use crate::environment::{Duration, Kind, Profiles, Size};

const PIECES: [&str; 44] = [
    "a",
    "b",
    "ö",
    "日本",
    "😀",
    "0",
    "1",
    " ",
    "  ",
    "\t",
    "\n",
    "\n",
    "=",
    ":",
    ": ",
    "#",
    "!",
    "\\",
    "\\u",
    "\"",
    "'",
    "$",
    "${",
    "{",
    "}",
    "[",
    "]",
    ".",
    ",",
    "-",
    "- ",
    "&",
    "*",
    "|",
    "(",
    ")",
    "#---",
    "---",
    "<",
    ">",
    "<entry key=\"",
    "</entry>",
    "<properties>",
    "yes",
];

fn random_text(random: &mut Rng) -> String {
    (0..random.usize(..16))
        .map(|_| PIECES[random.usize(..PIECES.len())])
        .collect()
}

#[test]
fn what_is_written_with_escapes_reads_back_the_same() {
    let mut random = Rng::with_seed(2);
    let java = |text: &str, random: &mut Rng| -> String {
        let escaped = text.chars().map(|c| match c {
            _ if random.u8(..8) == 0 => c
                .encode_utf16(&mut [0; 2])
                .iter()
                .map(|unit| format!("\\u{unit:04x}"))
                .collect(),
            '\n' => "\\n".to_owned(),
            ' ' | '\t' | '=' | ':' | '#' | '!' | '\\' => format!("\\{c}"),
            _ if random.u8(..8) == 0 => format!("{c}\\\n   "),
            _ => c.to_string(),
        });
        escaped.collect()
    };
    for _ in 0..2_000 {
        let key = format!("k{}", random_text(&mut random));
        let value = random_text(&mut random);
        let properties = format!("{} = {}", java(&key, &mut random), java(&value, &mut random));
        let read = &parse("properties", &properties).0[0][0];
        assert_eq!((&read.name, &read.text), (&key, &value), "{properties:?}");

        let dot_env = format!("A=\"{}\"\nB=1", value.replace('\\', "\\\\").replace('"', "\\\""));
        let xml = format!(
            "<properties><entry key='a'>{}</entry></properties>",
            value.replace('&', "&amp;").replace('<', "&lt;")
        );
        for (ending, text) in [("env", dot_env), ("xml", xml)] {
            let (documents, problems) = parse(ending, &text);
            assert!(!problems.has_errors(), "{text:?}: {:?}", codes(&problems));
            assert_eq!(documents[0][0].text, value, "{text:?}");
        }
    }
}

/// A text with placeholders, and what it must resolve to.
fn template(random: &mut Rng, depth: usize) -> (String, String) {
    let parts = (0..random.usize(..4)).map(|_| match random.u8(..if depth == 0 { 3 } else { 5 }) {
        0 => ("ö:".to_owned(), "ö:".to_owned()),
        1 => ("${${name}}".to_owned(), "V".to_owned()),
        2 => ("\\${set}".to_owned(), "${set}".to_owned()),
        3 => (format!("${{set:{}}}", template(random, depth - 1).0), "V".to_owned()),
        _ => {
            let (default, value) = template(random, depth - 1);
            (format!("${{unset:{default}}}"), value)
        }
    });
    parts.collect()
}

#[test]
fn nested_placeholders_resolve_to_the_expected_text() {
    let mut random = Rng::with_seed(3);
    let environment = environment_with(Kind::File, &[("set", "V"), ("name", "set")]);
    for _ in 0..2_000 {
        let (text, value) = template(&mut random, 4);
        assert_eq!(environment.all().expand(&text).unwrap(), value, "{text}");
    }
}

/// An expression, and whether it holds while `a` alone is active.
fn expression(random: &mut Rng, depth: usize) -> (String, bool) {
    let operand = |random: &mut Rng| expression(random, depth - 1);
    match random.u8(..if depth == 0 { 2 } else { 5 }) {
        0 => ("a".to_owned(), true),
        1 => (" b ".to_owned(), false),
        2 => Some(operand(random))
            .map(|(text, holds)| (format!("!{text}"), !holds))
            .unwrap(),
        operator => {
            let (texts, values): (Vec<_>, Vec<_>) = (0..random.usize(1..4)).map(|_| operand(random)).unzip();
            match operator {
                3 => (format!("({})", texts.join("&")), !values.contains(&false)),
                _ => (format!("({})", texts.join(" | ")), values.contains(&true)),
            }
        }
    }
}

#[test]
fn random_profile_expressions_evaluate_as_expected() {
    let mut random = Rng::with_seed(4);
    let profiles = Profiles {
        active: vec!["a".to_owned()],
        default: Vec::new(),
    };
    for _ in 0..2_000 {
        let (text, holds) = expression(&mut random, 4);
        assert_eq!(profiles.accept(&[text.clone().try_into().unwrap()]), holds, "{text}");
    }
}

#[test]
fn printed_durations_and_sizes_read_back_the_same() {
    let mut random = Rng::with_seed(5);
    for _ in 0..2_000 {
        let amount = random.u64(..1000) * [1, 1000, 1024, 60_000_000_000, 1 << 40][random.usize(..5)];
        let duration = Duration(std::time::Duration::from_nanos(amount));
        assert_eq!(Duration::try_from(duration.to_string()), Ok(duration));
        assert_eq!(Size::try_from(Size(amount).to_string()), Ok(Size(amount)));
    }
}
