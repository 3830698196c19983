//! Fuzzes the patterns of messages.

use super::format;
use crate::fuzzing;

#[test]
fn messages() {
    fuzzing::text(&["{0} isn''t {1}, {2} or {{0}}"], "{ } {0} {1} ' ''", |pattern| {
        assert_eq!(format(pattern, &[]), pattern);
        // An argument stays text, whatever it holds.
        let with = |first: &str| format(pattern, &[first.to_owned(), "b".to_owned()]);
        if !pattern.contains('\u{e000}') {
            assert_eq!(with("\u{e000}").replace('\u{e000}', "{1}''"), with("{1}''"));
        }
    });
}
