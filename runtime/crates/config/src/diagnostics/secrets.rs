//! Keeps secrets out of what is printed: by their key, by their value, and inside URLs.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use parking_lot::RwLock;
use regex_lite::Regex;

use super::url_secrets;

pub const MASK: &str = "******";

/// A shorter value would match all over ordinary text. It is still masked beside its key.
const MIN_SEARCHED_LENGTH: usize = 4;

/// A value of this length is not a word or a name that could appear elsewhere by chance.
const MIN_UNIQUE_LENGTH: usize = 20;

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
const SECRET_KEY_PREFIXES: [&str; 9] = [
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

/// After a secret's name, these say which one it is or how it is written. Digits do not count, so `base` is `base64`.
const QUALIFIERS: [&str; 20] = [
    "again",
    "base",
    "bcrypt",
    "confirm",
    "confirmation",
    "current",
    "digest",
    "encoded",
    "encrypted",
    "hash",
    "hashed",
    "hashes",
    "hex",
    "md",
    "new",
    "old",
    "plain",
    "previous",
    "sha",
    "value",
];

/// Whether a property or variable of this name holds a secret.
pub fn is_secret_key(key: &str) -> bool {
    let key = key.to_lowercase();
    let mut name = key.as_str();
    loop {
        name = name.trim_end_matches(|c: char| !c.is_alphabetic());
        match QUALIFIERS.iter().find_map(|qualifier| name.strip_suffix(qualifier)) {
            Some(shorter) => name = shorter,
            None => break,
        }
    }
    names_a_secret(&key) || (name.len() < key.len() && names_a_secret(name))
}

/// `key` must be in lower case.
fn names_a_secret(key: &str) -> bool {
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
        joined || SECRET_KEY_PREFIXES.iter().any(|known| kind.ends_with(known))
    });
    names_a_key
        || (words.len() > 1 && ["pass", "pwd"].contains(last))
        || SECRET_ENDINGS.iter().any(|ending| last.ends_with(ending))
        || words.iter().any(|word| SECRET_TABLES.contains(word))
        || key.contains("secret_key")
}

/// The secret values of one application. Clones share them.
#[derive(Debug, Clone, Default)]
pub struct Secrets(Arc<RwLock<KnownSecrets>>);

#[derive(Debug, Default)]
struct KnownSecrets {
    /// They are sorted, for a binary search.
    values: Vec<String>,
    /// The values that are also the name of something. A mask in place of a name that everyone can guess would reveal
    /// the secret, so these are masked only where they appear as a secret.
    names: HashSet<String>,
}

impl Secrets {
    pub fn add(&self, value: &str) {
        let value = value.trim();
        if value.len() < MIN_SEARCHED_LENGTH || ["true", "false"].contains(&value) {
            return;
        }
        let values = &mut self.0.write().values;
        // Output is logged a line at a time, so each line of a value is a secret by itself.
        for line in value.lines().map(str::trim) {
            if line.len() >= MIN_SEARCHED_LENGTH
                && let Err(at) = values.binary_search_by(|known| known.as_str().cmp(line))
            {
                values.insert(at, line.to_owned());
            }
        }
    }

    /// Remembers the passwords and tokens that a value carries inside a URL.
    pub fn add_from_url(&self, value: &str) {
        let tokens = url_secrets::tokens(value).map(|range| &value[range]);
        let passwords = url_secrets::passwords(value).into_iter().map(|range| &value[range]);
        let all = passwords.chain(url_secrets::password_of_server_url(value));
        for secret in all.chain(tokens.filter(|token| token.len() >= MIN_UNIQUE_LENGTH)) {
            self.add(secret);
            self.add(&percent_encoding::percent_decode_str(secret).decode_utf8_lossy());
        }
    }

    /// Sets the names that are shown openly, such as those of the application, its database and its user. `names` is
    /// called only if a secret is short enough to be one.
    pub fn set_names(&self, names: impl FnOnce() -> HashSet<String>) {
        let is_short = |value: &&String| value.len() < MIN_UNIQUE_LENGTH;
        let known = self.0.read();
        let short: Vec<String> = known.values.iter().filter(is_short).cloned().collect();
        drop(known);
        if !short.is_empty() {
            let names = names();
            let secret_names = short.into_iter().filter(|value| names.contains(value)).collect();
            self.0.write().names = secret_names;
        }
    }

    pub fn mask<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let ranges = self.find(text);
        if ranges.is_empty() {
            return Cow::Borrowed(text);
        }
        Cow::Owned(replace(text, ranges, |_| MASK.to_owned()))
    }

    /// Masks a property's value. One that holds a secret which is a plain word or number is hidden whole, since the
    /// text around a mask would let a reader guess it.
    pub fn mask_value<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let is_guessable = |secret: &str| {
            let digits = secret.bytes().filter(u8::is_ascii_digit).count();
            secret.len() < MIN_UNIQUE_LENGTH && (digits == 0 || digits == secret.len())
        };
        let in_urls = find_in_urls(text);
        let is_in_url = |range: &Range<usize>| {
            in_urls
                .iter()
                .any(|url| url.start <= range.start && range.end <= url.end)
        };
        let mut found = self.find_known(text).into_iter();
        if found.any(|range| !is_in_url(&range) && is_guessable(&text[range])) {
            return Cow::Borrowed(MASK);
        }
        self.mask(text)
    }

    /// Masks a line of a user's file and keeps its offsets. The file may not have parsed, so this
    /// also goes by what looks like a secret's key.
    pub fn mask_source_line(&self, line: &str) -> String {
        static KEY: LazyLock<Regex> =
            LazyLock::new(|| compile_regex(r#"key="([^"]+)"\s*>|([\w.\[\]-]+)["']?(?:\s*[=:]\s*|\s+)"#));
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
            let mut after_boolean = ["true", "false"].iter().filter_map(|word| rest.strip_prefix(word));
            let is_boolean = after_boolean.any(|after| after.is_empty() || after.starts_with([' ', ',', '}']));
            if assigns && is_secret_key(key.as_str()) && !only_refers && !is_boolean {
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
        let mut ranges = find_in_urls(text);
        ranges.extend(self.find_known(text));
        ranges
    }

    fn find_known(&self, text: &str) -> Vec<Range<usize>> {
        let mut ranges = Vec::new();
        let known = self.0.read();
        for value in &known.values {
            let found = text.match_indices(value.as_str()).map(|(at, _)| at..at + value.len());
            ranges.extend(found.filter(|range| !known.names.contains(value) && !is_inside_a_word(text, range)));
        }
        ranges
    }
}

fn find_in_urls(text: &str) -> Vec<Range<usize>> {
    let mut ranges = url_secrets::passwords(text);
    ranges.extend(url_secrets::tokens(text));
    ranges
}

/// Whether a short word or number is only a part of a longer one here, whose rest would give it away.
fn is_inside_a_word(text: &str, range: &Range<usize>) -> bool {
    let before = &text[..range.start];
    let value = &text[range.clone()];
    let after = &text[range.end..];
    // The letter of an escape such as `\n` is no part of a word.
    let follows_an_escape = before.chars().nth_back(1) == Some('\\');
    let kinds: [fn(char) -> bool; 2] = [|c| c.is_ascii_lowercase(), |c| c.is_ascii_digit()];
    let continues = |kind: fn(char) -> bool| {
        value.chars().all(kind) && ((before.ends_with(kind) && !follows_an_escape) || after.starts_with(kind))
    };
    value.len() < MIN_UNIQUE_LENGTH && kinds.into_iter().any(continues)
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
    let is_below_secret_key = earlier.any(|line| {
        let is_parent = indent(line) < depth;
        depth = depth.min(indent(line));
        is_parent && !line.starts_with('[') && is_secret(line)
    });
    let is_table_of_secrets = |header: &str| SECRET_TABLES.iter().any(|table| header.contains(table));
    is_below_secret_key || header.is_some_and(is_table_of_secrets) || open_text_block(before).is_some_and(is_secret)
}

pub(super) fn compile_regex(text: &'static str) -> Regex {
    Regex::new(text).expect("the pattern is a constant")
}

fn replace(text: &str, mut ranges: Vec<Range<usize>>, mask: impl Fn(usize) -> String) -> String {
    ranges.sort_by_key(|range| range.start);
    let mut ranges = ranges.into_iter().peekable();
    let mut masked = String::new();
    let mut copied_until = 0;
    while let Some(mut range) = ranges.next() {
        while let Some(overlapping) = ranges.next_if(|next| next.start <= range.end) {
            range.end = range.end.max(overlapping.end);
        }
        masked.push_str(&text[copied_until..range.start]);
        masked.push_str(&mask(range.len()));
        copied_until = range.end;
    }
    masked + &text[copied_until..]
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
        let expected = "://h:1/".repeat(url_secrets::MAX_URLS_PER_WORD) + "****** and http://h:1/";
        assert_eq!(Secrets::default().mask(&text), expected);
    }

    #[test]
    fn overlapping_values_leave_nothing_behind() {
        let secrets = Secrets::default();
        secrets.add("ab1def");
        secrets.add("defgh2");
        assert_eq!(secrets.mask("<ab1defgh2>"), "<******>");
    }

    #[test]
    fn the_text_around_a_mask_does_not_spell_the_secret() {
        let secrets = Secrets::default();
        secrets.add("work");
        secrets.add("postgres");
        secrets.set_names(|| HashSet::from(["postgres".to_owned()]));
        assert_eq!(secrets.mask(r"network work\nwork"), r"network ******\n******");
        assert_eq!(
            secrets.mask("postgres://postgres:postgres@db"),
            "postgres://postgres:******@db"
        );
    }

    #[test]
    fn tokens_and_unusual_passwords_in_urls_are_masked() {
        for (text, expected) in [
            ("https://ghp_abc@host:8443/a", "https://******@host:8443/a"),
            ("https://sk_live:@host", "https://******:@host"),
            ("https://abc:x-oauth-basic@host", "https://******:******@host"),
            ("redis://hunter2@cache", "redis://******@cache"),
            ("postgres://ann@db/shop", "postgres://ann@db/shop"),
            ("postgres://ann@server:it's@db", "postgres://ann@server:******@db"),
            (
                "https://h/a?key=k1&sig=s%3D&page=2",
                "https://h/a?key=******&sig=******&page=2",
            ),
            ("Uid=ann;PWD={a;b};", "Uid=ann;PWD=******;"),
            ("password='a b' host=x", "password=****** host=x"),
            (
                r#"{"url":"http://h:80","to":"a@b"}"#,
                r#"{"url":"http://h:80","to":"a@b"}"#,
            ),
        ] {
            assert_eq!(Secrets::default().mask(text), expected);
        }
        for (url, password) in [("postgres://a:12/3 4@db", "12/3 4"), ("redis://:p%40ss@db", "p@ss")] {
            let secrets = Secrets::default();
            secrets.add_from_url(url);
            assert_eq!(secrets.mask(password), MASK);
        }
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
