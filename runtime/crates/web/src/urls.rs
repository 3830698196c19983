//! Builds URLs and paths so that no text in them can change their meaning.

use http::Uri;
use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use wasmboot_config::diagnostics::Problem;
use wasmboot_config::environment::Located;

/// Every character that may have a meaning in some part of a URL, or in a cookie.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The characters that a URL cannot hold, or that a browser would read as something else.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'\'')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'`');

/// Encodes one path segment, or one name or value in a query.
pub(crate) fn encode(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

/// Makes a target safe for a link or a redirect. One that starts with a slash stays below `base`, and one with another
/// scheme than HTTP's becomes a relative path.
pub fn location(base: &str, target: &str) -> String {
    let target = utf8_percent_encode(target, UNSAFE).to_string();
    let scheme = target
        .split_once(':')
        .map(|(scheme, _)| scheme)
        .filter(|scheme| !scheme.contains(['/', '?', '#']));
    match scheme {
        _ if target.starts_with('/') => format!("{base}/{}", without_dots(&target).trim_start_matches('/')),
        Some(scheme) if !["http", "https"].contains(&scheme.to_ascii_lowercase().as_str()) => format!("./{target}"),
        _ => target,
    }
}

/// Resolves `.` and `..` as a browser would, but never above the root.
fn without_dots(target: &str) -> String {
    let (path, rest) = target.split_at(target.find(['?', '#']).unwrap_or(target.len()));
    let mut segments = Vec::new();
    let mut ends_in_dots = false;
    for segment in path.split('/') {
        let dots = segment.to_ascii_lowercase().replace("%2e", ".");
        ends_in_dots = dots == "." || dots == "..";
        match dots.as_str() {
            "." => {}
            ".." => _ = segments.pop(),
            _ => segments.push(segment),
        }
    }
    if ends_in_dots {
        segments.push("");
    }
    segments.join("/") + rest
}

/// Whether a path is absolute, and has no pattern, query or character that needs encoding.
pub fn is_plain_path(path: &str) -> bool {
    path.starts_with('/')
        && !path.contains("//")
        && path.chars().all(|c| c.is_ascii_alphanumeric() || "/-._~@".contains(c))
}

/// Checks a setting that other paths are appended to. The result has no slash at its end, so the root is empty.
/// `what` names the setting in the problem.
pub fn prefix(path: &Located<String>, what: &str) -> Result<String, Problem> {
    if path.is_empty() || is_plain_path(path) {
        return Ok(path.trim_end_matches('/').to_owned());
    }
    let problem = Problem::error("invalid-value", format!("{what} cannot be `{}`", path.value)).at(&path.place);
    Err(problem.fix("write a path such as /api, in the characters of a URL and without a pattern"))
}

/// Removes `count` leading segments from a target. The result has no scheme or host.
pub(crate) fn without_segments(uri: &Uri, count: usize) -> Uri {
    let path = uri.path();
    let rest = path
        .match_indices('/')
        .nth(count)
        .map_or("/", |(start, _)| &path[start..]);
    let target = match uri.query() {
        Some(query) => format!("{rest}?{query}"),
        None => rest.to_owned(),
    };
    target.parse::<PathAndQuery>().map(Uri::from).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::location;

    #[test]
    fn a_path_stays_on_the_site_and_no_target_runs_a_script() {
        for (target, expected) in [
            ("/a b?x=é#y", "/shop/a%20b?x=%C3%A9#y"),
            ("/../a/b/%2E./c/.?d=/../", "/shop/a/c/?d=/../"),
            ("/.//other.example", "/shop/other.example"),
            ("//other.example", "/shop/other.example"),
            ("/\\other.example", "/shop/%5Cother.example"),
            ("/\t/other.example\r\nx: y", "/shop/%09/other.example%0D%0Ax:%20y"),
            ("JavaScript:alert(1)", "./JavaScript:alert(1)"),
            ("https://other.example/", "https://other.example/"),
            ("?page=a:b", "?page=a:b"),
        ] {
            assert_eq!(location("/shop", target), expected);
        }
    }
}
