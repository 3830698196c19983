//! Files as people save them, and files past the limits.

use std::fmt::Write;

use super::{codes, environment_with, load, parse};
use crate::diagnostics::Secrets;
use crate::environment::{Inputs, Kind, boolean, units};

const SAMPLES: [(&str, &str); 6] = [
    (
        "packaged/app.toml",
        "[a]\ntext = \"größe €\"\non = True\nport = \"80\"  \n",
    ),
    ("application.toml", "a = { text = 'größe €', on = yes, port = 80 }\n"),
    ("application.yaml", "a:\n  text: größe €   \n  on: Yes\n  port: '80'\n"),
    ("application.properties", "  a.text = größe €\na.on=ON\na.port=80  \n"),
    (
        "application.xml",
        "<?xml version=\"1.0\"?>\n<!DOCTYPE properties SYSTEM \"p.dtd\">\n<properties>\n<comment>x</comment><entry key=\"a.text\">gr&#246;ße <![CDATA[€]]></entry>\n<entry key=\"a.on\">TRUE</entry><entry key=\"a.port\">\n80\n</entry></properties>\n",
    ),
    (".env", "export A_TEXT=\"größe €\" # note\nA_ON = yes\nA_PORT='80'\n"),
];

#[test]
fn every_format_reads_the_same_however_it_was_saved() {
    for (name, text) in SAMPLES {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let saved = [
            text.trim_end().as_bytes().to_vec(),
            text.replace('\n', "\r").into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.into_bytes(),
        ];
        for bytes in saved {
            let folder = tempfile::tempdir().unwrap();
            let (environment, problems) = load(folder.path(), &[(name.to_owned(), bytes)], Inputs::default());
            assert_eq!(codes(&problems), [""; 0], "{name}");
            let get = |key| environment.all().get(key).unwrap().unwrap();
            let read = (get("a.text"), boolean(&get("a.on")), units::integer(&get("a.port")));
            assert_eq!(read, ("größe €".to_owned(), Ok(true), Ok(80)), "{name}");
        }
    }
}

#[test]
fn what_is_ambiguous_gets_a_message_that_names_the_cause() {
    for (ending, text, cause) in [
        ("toml", "a = 1,5", "decimal comma"),
        ("toml", "a = “x”", "curly quotes"),
        ("toml", r#"a = "C:\Users\ann""#, "Windows path"),
        ("toml", r#"a = "C:\temp\new""#, "Windows path"),
        ("toml", r#"a = "beans\tax.wasm""#, "Windows path"),
        ("yaml", "a:\n\tb: 1", "tabs"),
        ("yaml", "ä: ö\na: “x”", "curly quotes"),
        ("yaml", r#"a: "C:\Users""#, "Windows path"),
        ("yaml", r#"a: "C:\temp""#, "Windows path"),
        ("properties", r"a=C:\temp\data", "Windows path"),
        ("properties", r"a=C:\users", "Windows path"),
        ("properties", "a=„x“", "curly quotes"),
        (
            "xml",
            "<properties><entry key=“a”>1</entry></properties>",
            "curly quotes",
        ),
        ("env", "A=“x”", "curly quotes"),
        ("env", r#"A="C:\temp""#, "Windows path"),
    ] {
        let report = parse(ending, text).1.render(&Secrets::default(), false);
        assert!(
            report.contains(cause) && report.contains("--> test:"),
            "{text}: {report}"
        );
    }
}

#[test]
fn toml_has_documents_but_not_inside_a_string() {
    let (documents, problems) = parse("toml", "a = '''\n#---\n'''\nno = [no, { on = on }]\n#---\na = 2\n");
    let texts: Vec<Vec<_>> = documents
        .iter()
        .map(|document| document.iter().map(|p| format!("{}={}", p.name, p.text)).collect())
        .collect();
    assert_eq!(codes(&problems), [""; 0]);
    assert_eq!(texts, [vec!["a=#---\n", "no[0]=no", "no[1].on=on"], vec!["a=2"]]);
}

#[test]
fn nesting_and_aliases_past_the_limits_are_refused() {
    let mut laughs = "a0: &a0 [x, x, x, x, x, x, x, x, x, x]\n".to_owned();
    for level in 1..12 {
        writeln!(
            laughs,
            "a{level}: &a{level} [{}]",
            vec![format!("*a{}", level - 1); 10].join(", ")
        )
        .unwrap();
    }
    for (ending, text) in [
        ("yaml", laughs),
        ("yaml", format!("a: {}", "[".repeat(100_000))),
        ("yaml", format!("a:\n{}x", "- ".repeat(100_000))),
        ("yaml", "a: &a [*a]".to_owned()),
        ("toml", format!("a = {}", "[".repeat(100_000))),
        ("toml", format!("{}b = 1", "a.".repeat(100_000))),
        ("toml", format!("[{}b]", "a.".repeat(70))),
    ] {
        assert!(parse(ending, &text).1.has_errors(), "{}", &text[..10]);
    }
}

#[test]
fn short_text_cannot_stand_for_very_many_long_keys_or_spellings() {
    let json = format!("{{\"{}\":[{}1]}}", "k".repeat(20_000), "null,".repeat(20_000));
    let spellings = String::from_iter((0..65).map(|dashes| format!("a{}=1\n", "-".repeat(dashes))));
    let variables = vec![("APP_JSON".to_owned(), json)];
    let file = vec![("application.properties".to_owned(), spellings.into_bytes())];
    for (files, variables) in [(Vec::new(), variables), (file, Vec::new())] {
        let folder = tempfile::tempdir().unwrap();
        let inputs = Inputs {
            variables,
            ..Inputs::default()
        };
        assert_eq!(codes(&load(folder.path(), &files, inputs).1), ["too-large"]);
    }
}

#[test]
fn placeholders_past_the_limits_are_refused() {
    let chain = |length: usize, times: usize, last: &str| {
        let mut pairs: Vec<_> = (0..length)
            .map(|at| (format!("k{at}"), format!("${{k{}}}", at + 1).repeat(times)))
            .collect();
        pairs.push((format!("k{length}"), last.to_owned()));
        let pairs: Vec<_> = pairs.iter().map(|(key, text)| (key.as_str(), text.as_str())).collect();
        environment_with(Kind::File, &pairs)
            .all()
            .get("k0")
            .map_err(|problem| problem.code)
    };
    assert_eq!(chain(100, 1, "x"), Ok(Some("x".to_owned())));
    for outcome in [chain(200, 1, "x"), chain(40, 2, ""), chain(10, 2, &"x".repeat(1 << 20))] {
        assert_eq!(outcome, Err("placeholder-limit"));
    }
}

#[test]
fn imports_and_files_past_the_limits_are_refused() {
    let importing = |from: usize| {
        (
            format!("{from}.yaml"),
            format!("app.config.import: {}.yaml", from + 1).into_bytes(),
        )
    };
    let mut deep: Vec<_> = (0..70).map(importing).collect();
    deep.push(("application.yaml".to_owned(), b"app.config.import: 0.yaml".to_vec()));
    let large = vec![("application.yaml".to_owned(), vec![b'#'; (16 << 20) + 1])];
    let long_key = vec![("application.properties".to_owned(), "a.".repeat(100).into_bytes())];
    for (files, code) in [(deep, "too-deep"), (large, "too-large"), (long_key, "too-deep")] {
        let folder = tempfile::tempdir().unwrap();
        assert_eq!(codes(&load(folder.path(), &files, Inputs::default()).1), [code]);
    }
}
