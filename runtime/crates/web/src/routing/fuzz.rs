//! Fuzzes path patterns and the targets of redirects.

use super::{Pattern, RequestPath};
use crate::urls;
use wasmboot_testing::fuzzing;

/// The first line is a pattern, and the second a path.
#[test]
fn paths() {
    let seeds = [
        "/orders/{id}/{n:\\d{2}}-{v0}.?s*\n/orders/%C3%A9;a=b/12-x.js",
        "/{*rest}/a\n/b//c%2Fd/a",
        "/files/**\n//a/../%2e%2E/b?c=/../#d",
    ];
    fuzzing::text(&seeds, "/ { } {* : * ** ? \\ (?: ) | % %2F ; ..", |text| {
        let (pattern, target) = text.split_once('\n').unwrap_or((text, "/"));
        let location = urls::location("/shop", target);
        assert!(location.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\'));
        assert!(!location.starts_with('/') || location.starts_with("/shop/"));

        let Ok(pattern) = Pattern::parse(pattern) else { return };
        if let Some(values) = RequestPath::parse(target).and_then(|path| pattern.captures(&path)) {
            assert_eq!(values.len(), pattern.variables.len());
        }
        let filled = pattern.expand(|_, _| "x".to_owned());
        if let Some(filled) = filled.filter(|_| pattern.constraints() == 0) {
            assert!(
                pattern.matches(&RequestPath::from_segments(filled.split('/'))),
                "{filled}"
            );
        }
        if let Ok(other) = Pattern::parse(target) {
            assert_eq!(pattern.collides_with(&other), other.collides_with(&pattern));
        }
    });
}
