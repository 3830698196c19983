//! Fuzzes the formats, placeholders, keys, units and profile expressions.

use serde::de::IgnoredAny;

use super::environment_with;
use crate::diagnostics::{Place, Problems, Secrets, TextFile};
use crate::environment::formats::{self, Document};
use crate::environment::{Duration, Environment, Key, Kind, ProfileExpression, Profiles, Rank, Size, Source, units};
use crate::policy::Policy;
use wasmboot_testing::assert_helpful;
use wasmboot_testing::fuzzing;

/// Returns whether the file is free of errors.
fn check_file(ending: &str, text: &str) -> bool {
    // Decoding leaves no carriage returns or zero bytes.
    let file = TextFile::new("test", text.replace(['\r', '\0'], "\n"));
    let mut problems = Problems::default();
    let (documents, kind) = match ending {
        "env" => (vec![formats::dotenv::parse(&file, &mut problems)], Kind::Variables),
        _ => (formats::by_extension(ending).unwrap()(&file, &mut problems), Kind::File),
    };
    for property in documents.iter().flatten() {
        let Place::File(_, span) = &property.place else {
            panic!("`{}` has no place in the file", property.name)
        };
        let written = &file.text[span.clone()];
        if property.text.chars().all(char::is_alphabetic) && !written.contains(['\\', '&', '<']) {
            assert!(
                written.contains(&property.text),
                "{:?} is at {written:?}",
                property.text
            );
        }
    }
    let is_valid = !problems.has_errors();
    check_documents(documents, kind, problems);
    is_valid
}

fn check_documents(documents: Vec<Document>, kind: Kind, mut problems: Problems) {
    let mut source = Source::new("test", kind, Policy::process());
    for property in documents.into_iter().flatten() {
        problems.capture(source.insert(property));
    }
    for (key, property) in source.properties() {
        let mut values = source.at("").at(&key).values().collect::<Vec<_>>().into_iter();
        assert!(
            values.any(|found| std::ptr::eq(found.property, property)),
            "{key} is lost"
        );
    }
    let mut environment = Environment::new(Secrets::default());
    environment.add(Rank::Files, source);
    environment.collect_secrets();
    let root = environment.all().root();
    assert!(root.leaves().is_empty() || !root.names().is_empty());
    for problem in problems.iter().take(2) {
        assert_helpful!(problem);
    }
}

#[test]
fn properties() {
    let seeds = [
        "a0=b\nlist[0] : one\\\n  two\n#---\n! c\nk\\ ey \\u00e9\\ud83d\\ude00\n",
        "path=C:\\users\nname=“x”\ndb.password=${a:b}",
    ];
    fuzzing::text(&seeds, "= : \\ \\u d83d #--- ! . [ ] \" _ ${ } \x0c", |text| {
        check_file("properties", text);
    });
}

#[test]
fn yaml() {
    let seeds = [
        "a0: b\nbase: &b {c: [1, ~], é: \"x\\n\"}\nd:\n  <<: *b\n  e:\n  - |\n    f\n---\ng: !!str 'h'\n",
        "%YAML 1.2\n---\n? a\n: >-\n  b\n# ö\nc: d # ö\n...\n",
        "%é é\n---\na: b\n",
    ];
    let words = ": - ? , [ ] { } &b *b <<: | > ' \" \\ # --- ... ! !! % ~ \u{85} \u{feff}";
    fuzzing::text(&seeds, words, |text| _ = check_file("yaml", text));
}

#[test]
fn toml() {
    let seeds = [
        "a0 = 'b'\n[t.\"x.y\"]\nc = [yes, {d = 0x1f}, []]\n#---\n[[u]]\ne = \"\"\"\nf\"\"\"\n",
        "a.b = 1979-05-27T07:32:00Z\nc = -inf\nd = 1,5\ne =\u{a0}\"C:\\x\"\n",
        "\u{feff}a = yes",
    ];
    let words = "= . , [ ] [[ ]] { } ' \" \"\"\" \\ # #--- yes True 1e3 \u{a0} \u{feff}";
    fuzzing::text(&seeds, words, |text| {
        let is_valid = check_file("toml", text);
        let is_plain = !text.contains(['\r', '\0']) && !text.contains("#---") && text.len() < 128;
        if is_plain && text.parse::<::toml::Table>().is_ok() {
            assert!(is_valid, "valid TOML is refused");
        }
    });
}

#[test]
fn xml() {
    let seeds = [
        "<?xml version=\"1.0\"?><!DOCTYPE properties><properties><comment>c</comment><entry key=\"a\">b</entry></properties>",
        "<properties><entry key='a0'/><entry key='é&lt;'>&#x41;&amp;<![CDATA[b]]><!-- c --></entry></properties>",
    ];
    let words = "< > </ /> <entry key= ' \" & &# ; <!-- --> <![CDATA[ ]]> <? ?> \u{feff}";
    fuzzing::text(&seeds, words, |text| _ = check_file("xml", text));
}

#[test]
fn dotenv() {
    let seeds = ["A0=b\nexport C_D=\"e\\n\nf\" # g\nH='${i}'\nJ=${K:-l} # m\n"];
    fuzzing::text(&seeds, "= export _ . \" ' \\ # ${ :- }", |text| {
        check_file("env", text);
    });
}

#[test]
fn inline_json() {
    let seeds = [r#"{"a0":1,"b":{"c.d":[1.50,null,"\u00e9",{}],"/e.f":true}}"#];
    fuzzing::text(
        &seeds,
        r#"{ } [ ] , : " \ \ud83d null "a": ."#,
        |text| match formats::json::parse(text, "", &Place::named("test")) {
            Ok(document) => {
                serde_json::from_str::<IgnoredAny>(text.trim_start_matches('\u{feff}').trim()).unwrap();
                check_documents(vec![document], Kind::Inline, Problems::default());
            }
            Err(problem) => assert_helpful!(&problem),
        },
    );
}

/// The lines are the values of `a`, `b` and `c`.
#[test]
fn placeholders() {
    let seeds = [
        "${b}${x:${c}}\n\\${a} ${${c}:d}\npassword",
        "${random.int(5,10)}${random.long[1]}${random.uuid}\n${password}${x\\:y:{}}\n${c}",
        &format!("${{{}:none}}", "a.".repeat(200)),
    ];
    let words = "${ } { : \\ ${a} ${b} ${c} random. int ( ) , [ ] password";
    fuzzing::text(&seeds, words, |text| {
        let pairs = ["a", "b", "c"].into_iter().zip(text.lines());
        let pairs = Vec::from_iter(pairs.chain([("password", "\u{e000}")]));
        let environment = environment_with(Kind::File, &pairs);
        for (key, written) in &pairs {
            let value = environment
                .all()
                .get(key)
                .inspect_err(|problem| assert_helpful!(problem))
                .ok()
                .flatten();
            assert!(written.contains("${") || value.as_deref() == Some(*written));
            assert_eq!(environment.all().get(key).ok().flatten(), value, "it changes");
            let masked = environment.all().masked().get(key).ok().flatten().unwrap_or_default();
            assert!(!masked.contains('\u{e000}') || text.contains('\u{e000}'));
        }
        let escaped = text.replace("${", "\\${") + &"}".repeat(text.matches('{').count());
        assert_eq!(
            environment.all().expand(&escaped).unwrap(),
            escaped.replace("\\${", "${")
        );
    });
}

#[test]
fn keys() {
    let seeds = ["shop.maxSize[0].b", "m[a.b].\"/x.y\"", "wire.a:b/c@1.2.0.lazy", "@..5l"];
    fuzzing::text(&seeds, ". [ ] \" @ 1 - _", |text| {
        let key = Key::parse(text);
        assert!(!key.elements().contains(&String::new()) && key.dotted().len() <= 2 * text.len());
        let is_plain = |element: &String| !element.contains(['[', ']', '"']) && element.trim() == element;
        if key.elements().iter().all(is_plain) {
            assert_eq!(Key::parse(&key.to_string()), key);
        }
    });
}

#[test]
fn durations_and_sizes() {
    let seeds = ["1h30m", "1.5 s", "-P2DT3H4.5S", "64MiB", "1_000", "1,5", "5100100d"];
    fuzzing::text(
        &seeds,
        "ns µs ms s m h d p t k ib . , - + 9223372036854775807",
        |text| {
            if let Ok(duration) = Duration::try_from(text.to_owned()) {
                assert_eq!(Duration::try_from(duration.to_string()).ok(), Some(duration));
            }
            if let Ok(size) = Size::try_from(text.to_owned()) {
                assert_eq!(Size::try_from(size.to_string()), Ok(size));
            }
            assert!(units::integer(text).is_err() || units::number(text).is_ok());
        },
    );
}

#[test]
fn profile_expressions() {
    fuzzing::text(&["a & !(b | c)", "!a || b-1"], "a b & && | ! ( )", |text| {
        let Ok(expression) = ProfileExpression::try_from(text.to_owned()) else {
            return;
        };
        let holds = |expression: &ProfileExpression, active: &str| {
            let profiles = Profiles {
                active: active.split_terminator(',').map(str::to_owned).collect(),
                default: Vec::new(),
            };
            profiles.accept(std::slice::from_ref(expression))
        };
        assert!(expression.examples().iter().take(2).all(|set| holds(&expression, set)));
        if let Ok(opposite) = ProfileExpression::try_from(format!("!({text})")) {
            assert_ne!(holds(&opposite, "a"), holds(&expression, "a"));
        }
    });
}
