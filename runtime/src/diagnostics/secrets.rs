//! Keeps secrets out of what is printed: by their key, by their value, and inside URLs.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::{Arc, LazyLock, PoisonError, RwLock};

use regex_lite::Regex;

pub(crate) const MASK: &str = "******";

/// A shorter value would match all over ordinary text. It is still masked beside its key.
const SHORTEST_SEARCHED: usize = 4;

/// Each search may read to the end of its word. So after this many the rest is masked unread, which keeps the time linear.
const MOST_URLS_IN_A_WORD: usize = 64;

const SECRET_ENDINGS: [&str; 9] = [
    "password",
    "passwords",
    "passwd",
    "passphrase",
    "secret",
    "token",
    "tokens",
    "credential",
    "authorization",
];
const SECRET_TABLES: [&str; 2] = ["credentials", "secrets"];
const KINDS_OF_KEY: [&str; 9] = [
    "api",
    "access",
    "private",
    "secret",
    "signing",
    "encryption",
    "master",
    "license",
    "app",
];

/// Whether a property or variable of this name holds a secret.
pub(crate) fn is_secret_key(key: &str) -> bool {
    let key = key.to_lowercase();
    let words: Vec<&str> = key
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.bytes().all(|byte| byte.is_ascii_digit()))
        .collect();
    let Some(last) = words.last() else {
        return false;
    };
    if words.ends_with(&["max", "tokens"]) {
        return false;
    }
    let names_a_key = last.strip_suffix('s').unwrap_or(last).strip_suffix("key");
    let names_a_key = names_a_key.is_some_and(|kind| {
        // `stripe-key`, `apiKey` and `api.key` are secrets; `demo.key` and `monkey` are not.
        let joined = key.ends_with("-key") || key.ends_with("_key");
        let before = words.len().checked_sub(2).map_or("", |at| words[at]);
        let kind = if kind.is_empty() { before } else { kind };
        joined || KINDS_OF_KEY.iter().any(|known| kind.ends_with(known))
    });
    names_a_key
        || (words.len() > 1 && ["pass", "pwd"].contains(last))
        || SECRET_ENDINGS.iter().any(|ending| last.ends_with(ending))
        || words.iter().any(|word| SECRET_TABLES.contains(word))
        || key.contains("secret_key")
}

/// The secret values of one application. Clones share them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Secrets(Arc<RwLock<Vec<String>>>);

impl Secrets {
    pub fn add(&self, value: &str) {
        let value = value.trim();
        if value.len() < SHORTEST_SEARCHED || ["true", "false"].contains(&value) {
            return;
        }
        let mut values = self.0.write().unwrap_or_else(PoisonError::into_inner);
        // Output is logged a line at a time, so each line of a value is a secret by itself.
        for line in value.lines().map(str::trim) {
            if line.len() >= SHORTEST_SEARCHED
                && let Err(at) = values.binary_search_by(|known| known.as_str().cmp(line))
            {
                values.insert(at, line.to_owned());
            }
        }
    }

    /// Remembers the passwords that a value carries inside a URL.
    pub fn add_from_url(&self, value: &str) {
        for range in url_passwords(value) {
            self.add(&value[range]);
        }
    }

    pub fn mask<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let ranges = self.find(text);
        if ranges.is_empty() {
            return Cow::Borrowed(text);
        }
        Cow::Owned(replace(text, ranges, |_| MASK.to_owned()))
    }

    /// Masks a line of a user's file and keeps its offsets. The file may not have parsed, so this
    /// also goes by what looks like a secret's key.
    pub fn mask_source_line(&self, line: &str) -> String {
        static KEY: LazyLock<Regex> =
            LazyLock::new(|| pattern(r#"key="([^"]+)"\s*>|([\w.\[\]-]+)["']?(?:\s*[=:]\s*|\s+)"#));
        let mut ranges = self.find(line);
        let last_colon = line.rfind(':');
        for found in KEY.captures_iter(line) {
            let (Some(whole), Some(key)) = (found.get(0), found.get(1).or(found.get(2))) else {
                continue;
            };
            let rest = &line[whole.end()..];
            let assigns = whole.as_str().contains(['=', ':', '>']) || whole.start() == 0;
            let has_default = last_colon.is_some_and(|at| at >= whole.end());
            let only_refers = rest.trim_start_matches(['"', '\'']).starts_with("${") && !has_default;
            let mut after_switch = ["true", "false"].iter().filter_map(|word| rest.strip_prefix(word));
            let is_switch = after_switch.any(|after| after.is_empty() || after.starts_with([' ', ',', '}']));
            if assigns && is_secret_key(key.as_str()) && !only_refers && !is_switch {
                ranges.push(whole.end()..line.len());
                break;
            }
        }
        replace(line, ranges, |length| "*".repeat(length))
    }

    /// As `mask_source_line`, for a line whose secret key may be in the text before it.
    pub fn mask_source_line_after(&self, before: &str, line: &str) -> String {
        if !continues_a_secret(before, line) {
            return self.mask_source_line(line);
        }
        let key = line.find([':', '=']).filter(|_| open_text_block(before).is_none());
        let shown = key.map_or(0, |at| at + 1);
        line[..shown].to_owned() + &"*".repeat(line.len() - shown)
    }

    fn find(&self, text: &str) -> Vec<Range<usize>> {
        let mut ranges = url_passwords(text);
        for value in self.0.read().unwrap_or_else(PoisonError::into_inner).iter() {
            let found = text.match_indices(value.as_str());
            ranges.extend(found.map(|(at, _)| at..at + value.len()));
        }
        ranges
    }
}

/// The start of the line that opens a TOML multi-line string, if `text` ends inside one.
fn open_text_block(text: &str) -> Option<&str> {
    let quotes = ["\"\"\"", "'''"]
        .into_iter()
        .find(|quotes| text.matches(quotes).count() % 2 == 1)?;
    text.rsplit_once(quotes)?.0.lines().next_back()
}

/// Whether a line is inside a secret's multi-line string, under its TOML header, or indented below its key.
fn continues_a_secret(before: &str, line: &str) -> bool {
    let indent = |line: &str| line.len() - line.trim_start().len();
    let is_secret = |line: &str| is_secret_key(line.split([':', '=']).next().unwrap_or_default().trim());
    let mut earlier = before
        .lines()
        .rev()
        .filter(|line| !line.trim().is_empty() && !line.trim_start().starts_with('#'));
    let header = earlier
        .clone()
        .find(|line| line.starts_with('['))
        .filter(|_| !line.starts_with('['));
    let mut depth = indent(line);
    let is_below_one = earlier.any(|line| {
        let is_parent = indent(line) < depth;
        depth = depth.min(indent(line));
        is_parent && !line.starts_with('[') && is_secret(line)
    });
    let is_table_of_secrets = |header: &str| SECRET_TABLES.iter().any(|table| header.contains(table));
    is_below_one || header.is_some_and(is_table_of_secrets) || open_text_block(before).is_some_and(is_secret)
}

fn pattern(text: &'static str) -> Regex {
    Regex::new(text).expect("the pattern is a constant")
}

fn url_passwords(text: &str) -> Vec<Range<usize>> {
    // People do not escape `@` or `/` in a password, so it runs to the last `@` of the URL. A
    // port followed by a path is not taken for one.
    static PASSWORD: LazyLock<Regex> = LazyLock::new(|| {
        pattern(concat!(
            r#"://[^\s:/@"']*:(?:\d+/[^\s"']*|([^\s"']+)@)"#,
            r#"|(?i:[?&; ][\w-]*(?:password|pwd|secret|token|api_?key)=)([^\s&;"']+)"#
        ))
    });
    // A connection string such as `host=x password=y` is no URL, but carries one as well.
    if !text.contains("://") && !text.contains("assword=") {
        return Vec::new();
    }
    let mut ranges = Vec::new();
    let (mut from, mut word_end, mut in_word) = (0, 0, 0);
    while let Some(found) = PASSWORD.captures_at(text, from) {
        let start = found.get(0).map_or(from, |whole| whole.start());
        if start >= word_end {
            let length = text[start + 1..].find([' ', '\t', '\n', '\r', '"', '\'']);
            (word_end, in_word) = (length.map_or(text.len(), |length| start + 1 + length), 0);
        }
        in_word += 1;
        if in_word > MOST_URLS_IN_A_WORD {
            ranges.push(start..word_end);
            from = word_end;
            continue;
        }

        let password = found.get(1).or(found.get(2));
        ranges.extend(password.map(|password| password.range()));
        from = match (password, found.get(0)) {
            (Some(password), _) => password.end(),
            (None, whole) => whole.map_or(text.len(), |whole| whole.start() + 1),
        };
    }
    ranges.retain(|range| !text[range.clone()].starts_with("${") || text[range.clone()].contains(':'));
    ranges
}

fn replace(text: &str, mut ranges: Vec<Range<usize>>, mask: impl Fn(usize) -> String) -> String {
    ranges.sort_by_key(|range| range.start);
    let mut ranges = ranges.into_iter().peekable();
    let (mut masked, mut done) = (String::new(), 0);
    while let Some(mut range) = ranges.next() {
        while let Some(overlapping) = ranges.next_if(|next| next.start <= range.end) {
            range.end = range.end.max(overlapping.end);
        }
        masked.push_str(&text[done..range.start]);
        masked.push_str(&mask(range.len()));
        done = range.end;
    }
    masked + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_secret_by_their_last_words() {
        for key in [
            "db.password",
            "PGPASSWORD",
            "shop.apiKey",
            "api.key",
            "AWS_SECRET_ACCESS_KEY",
            "pay.stripe-key",
            "shop.tokens[0]",
            "DB_PASS",
            "vcap.services.db.credentials.uri",
        ] {
            assert!(is_secret_key(key), "{key}");
        }
        for key in ["demo.key", "zoo.monkey", "auth.token-ttl", "PWD", "password.length", ""] {
            assert!(!is_secret_key(key), "{key}");
        }
    }

    #[test]
    fn passwords_in_urls_are_masked() {
        let mask = |text| Secrets::default().mask(text).into_owned();
        assert_eq!(mask("postgres://ann:p@ss/1@db/shop"), "postgres://ann:******@db/shop");
        assert_eq!(mask("redis://:hunter2@cache"), "redis://:******@cache");
        assert_eq!(
            mask("https://h:8443/a?user=ann&password=x1&b=2"),
            "https://h:8443/a?user=ann&password=******&b=2"
        );
        assert_eq!(mask("http://h:80/users/a@b"), "http://h:80/users/a@b");
    }

    #[test]
    fn a_word_of_very_many_urls_is_masked_from_some_point_on() {
        let text = "://h:1/".repeat(100) + "://ann:hunter2@db and http://h:1/";
        let expected = "://h:1/".repeat(MOST_URLS_IN_A_WORD) + "****** and http://h:1/";
        assert_eq!(Secrets::default().mask(&text), expected);
    }

    #[test]
    fn overlapping_values_leave_nothing_behind() {
        let secrets = Secrets::default();
        secrets.add("abcdef");
        secrets.add("defghi");
        assert_eq!(secrets.mask("<abcdefghi>"), "<******>");
    }

    #[test]
    fn a_line_is_masked_by_a_key_before_it() {
        let mask = |before, line| Secrets::default().mask_source_line_after(before, line);
        assert_eq!(mask("secrets:\n  a: b\n", "  pay: 'x"), "  pay:***");
        assert_eq!(mask("[db.credentials]\n", "user = x"), "user =**");
        assert_eq!(mask("password = '''\n", "a=b"), "***");
        assert_eq!(mask("secrets:\n  a: b\ndb:\n", "  url: 'x"), "  url: 'x");
    }

    #[test]
    fn a_connection_string_loses_its_password() {
        let mask = |text| Secrets::default().mask(text).into_owned();
        assert_eq!(mask("Server=x;Password=abc;"), "Server=x;Password=******;");
        assert_eq!(mask("host=x password=abc"), "host=x password=******");
    }

    #[test]
    fn a_line_that_does_not_parse_is_masked_by_its_key() {
        let mask = |line| Secrets::default().mask_source_line(line);
        assert_eq!(mask("password = \"größe"), "password = ********");
        assert_eq!(mask("  db: {token: abc"), "  db: {token: ***");
        assert_eq!(mask(r#"<entry key="a.secret">x<"#), r#"<entry key="a.secret">**"#);
        assert_eq!(mask("password = \"${DB}\""), "password = \"${DB}\"");
    }
}
