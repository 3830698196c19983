//! Fuzzes the masking of secrets and the rendering of problems.

use super::{Problem, Secrets, TextFile};
use wasmboot_testing::fuzzing;

/// The first line of the input is a secret. The whole input is a file that a problem points into.
#[test]
fn secrets() {
    let seeds = [
        "hunter2\nurl = 'postgres://ann:p@ss@db/shop?token=hunter2'",
        "größe\n[db.credentials]\nuser = \"\"\"\n größe\n\"\"\"",
        "abcd\nsecrets:\n  a0: ${b:c}\n<entry key=\"password\">x</entry>",
        "\u{9b}2J = '\u{202e}'",
    ];
    let words = ":// : @ / = ? & ; \" ' ''' ${ password token= key=\" > [ true \x1b \u{9b} \u{202e}";
    fuzzing::text(&seeds, words, |text| {
        let secrets = Secrets::default();
        let secret = text.lines().next().unwrap_or_default().trim();
        secrets.add(secret);
        // A plain word or number is not masked inside a longer one.
        let is_plain =
            secret.bytes().all(|byte| byte.is_ascii_lowercase()) || secret.bytes().all(|byte| byte.is_ascii_digit());
        if secret.len() >= 4 && !is_plain && !secret.contains('*') && !["true", "false"].contains(&secret) {
            assert!(!secrets.mask(text).contains(secret));
            assert!(!secrets.mask_source_line(text).contains(secret));
        }
        assert_eq!(secrets.mask_source_line(text).len(), text.len());
        let file = TextFile::new("test", text.to_owned());
        for span in [text.len() / 3..text.len() / 2, text.len()..text.len()] {
            let problem = Problem::error("test", text).at(&file.place(span)).fix(text);
            wasmboot_testing::assert_helpful!(&problem);
        }
    });
}
