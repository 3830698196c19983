//! Fuzzes the patterns of messages.

use super::{Message, format};
use wasmboot_testing::fuzzing;

#[test]
fn messages() {
    let seeds = [
        "{0} isn''t {1}, {2} or {{0}}",
        "{1,choice,0#no {0}|1<{1,number,#,##0.0%;(#)} '|' {0}}",
    ];
    let words = "{ } {0} {1} ' '' , | # < ∞ ; . 0 ,number ,choice";
    fuzzing::text(&seeds, words, |pattern| {
        let message = Message {
            text: pattern.to_owned(),
            has_quotations: true,
        };
        assert_eq!(format(&message, &[], "de", usize::MAX), pattern);
        // An argument stays text, whatever it holds.
        let with = |first: &str| format(&message, &[first.to_owned(), "99.995".to_owned()], "de", usize::MAX);
        if !pattern.contains('\u{e000}') {
            assert_eq!(with("\u{e000}").replace('\u{e000}', "{1}''"), with("{1}''"));
        }
        with(pattern);
    });
}
