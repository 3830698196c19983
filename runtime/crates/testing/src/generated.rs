//! Keeps the files that are derived from the code current.

use std::path::Path;

/// Fails if a file differs from what it should be. With `UPDATE=1` it is rewritten instead.
pub fn assert_current(path: &str, expected: &str) {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../..").join(path);
    if std::env::var_os("UPDATE").is_some() {
        std::fs::write(&file, expected).unwrap();
    }
    let actual = std::fs::read_to_string(&file).unwrap_or_default();
    assert!(actual == expected, "{path} is out of date; run `UPDATE=1 cargo test`");
}
