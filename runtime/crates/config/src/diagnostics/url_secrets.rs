//! Finds the passwords and tokens in URLs and connection strings.

use std::ops::Range;
use std::sync::LazyLock;

use regex_lite::Regex;

use super::secrets::compile_regex;

/// Each search may read to the end of its word. After this many, the rest of the word is masked without being searched,
/// which keeps the time linear.
pub(super) const MAX_URLS_PER_WORD: usize = 64;

/// A quick test before the search. A connection string such as `host=x password=y` is not a URL, but carries a password
/// too.
fn may_contain_password(text: &str) -> bool {
    let follows_password_key = |at: usize| {
        let ends_in = |end: &[u8]| text.as_bytes()[at.saturating_sub(end.len())..at].eq_ignore_ascii_case(end);
        [&b"password"[..], b"pwd", b"accountkey", b"accesskey"]
            .into_iter()
            .any(ends_in)
    };
    text.contains("://") || text.match_indices('=').any(|(at, _)| follows_password_key(at))
}

fn is_placeholder(text: &str) -> bool {
    text.trim_start_matches(['"', '\'']).starts_with("${") && !text.contains(':')
}

pub(super) fn passwords(text: &str) -> Vec<Range<usize>> {
    // People do not escape `@`, `/` or a quote in a password, so it runs to the last `@` of the URL. A port followed
    // by a path is not taken for one, nor is the quote that ends a string a part of one.
    static PASSWORD: LazyLock<Regex> = LazyLock::new(|| {
        compile_regex(concat!(
            r#"://[^\s:/"']*:(?:\d+/[^\s"']*|((?:[^\s"']|["'][^\s,:;}\])>])+["']?)@)"#,
            r"|(?i:(?:^|[?&; ])[\w-]*(?:passw(?:or)?d|pwd|secret|token|signature|(?:api|access|account)[_-]?key)=",
            r"|[?&](?:key|sig|pass|auth)=)",
            r#"('[^']*'|"[^"]*"|\{[^{}]*\}|[^\s&;"']+)"#
        ))
    });
    if !may_contain_password(text) {
        return Vec::new();
    }
    let mut ranges = Vec::new();
    let mut from = 0;
    let mut word_end = 0;
    let mut urls_in_word = 0;
    while let Some(found) = PASSWORD.captures_at(text, from) {
        let start = found.get(0).map_or(from, |whole| whole.start());
        if start >= word_end {
            let length = text[start + 1..].find([' ', '\t', '\n', '\r']);
            word_end = length.map_or(text.len(), |length| start + 1 + length);
            urls_in_word = 0;
        }
        urls_in_word += 1;
        if urls_in_word > MAX_URLS_PER_WORD {
            ranges.push(start..word_end);
            from = word_end;
            continue;
        }

        let password = found.get(1).or(found.get(2));
        ranges.extend(password.map(|password| password.range()));
        from = password.map_or(start + 1, |password| password.end());
    }
    ranges.retain(|range| !is_placeholder(&text[range.clone()]));
    ranges
}

/// Finds the user names that are themselves the credential: one without a real password, or one too long for a name.
pub(super) fn tokens(text: &str) -> impl Iterator<Item = Range<usize>> {
    static USER: LazyLock<Regex> =
        LazyLock::new(|| compile_regex(r#"(?i:https?|wss?|rediss?|nats)://([^\s:/@"'?#]+)(?::([^\s/@"']*))?@"#));
    let found = text.contains("://").then(|| USER.captures_iter(text));
    found.into_iter().flatten().filter_map(|found| {
        let user = found.get(1)?;
        let password = found.get(2).map_or("", |password| password.as_str());
        let is_token = user.len() >= 20 || ["", "x", "X", "x-oauth-basic", "api_token"].contains(&password);
        (is_token && !is_placeholder(user.as_str())).then(|| user.range())
    })
}

/// Finds the password in a value that is one server's URL and nothing else. Such a password can hold any character.
pub(super) fn password_of_server_url(value: &str) -> Option<&str> {
    let (scheme, rest) = value.trim().split_once("://")?;
    let (credentials, _) = rest.rsplit_once('@')?;
    let (user, password) = credentials.split_once(':')?;
    let is_server_scheme = ["postgres", "postgresql", "redis", "rediss"].contains(&scheme.trim_start_matches("jdbc:"));
    let is_port_and_query = password.starts_with(|c: char| c.is_ascii_digit()) && password.contains('?');
    (is_server_scheme && !user.contains('/') && !is_port_and_query && !password.contains("${")).then_some(password)
}
