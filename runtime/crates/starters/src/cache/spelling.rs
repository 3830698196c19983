//! Gives one form to all the texts that a database may take for the same value.
//!
//! The host cannot know how a function compares its key: in a column without case, through `lower` or `trim`, or as a
//! UUID, a number or a time. So an eviction removes every spelling. Two different keys that get one form cost only a miss.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

const UUID_DIGITS: usize = 32;

pub(super) fn common_form(text: &str) -> String {
    let text = text.trim();
    let letters = letters_and_digits(text);
    // A UUID without hyphens may read as a number too.
    let is_uuid = letters.len() == UUID_DIGITS && letters.bytes().all(|byte| byte.is_ascii_hexdigit());
    if is_uuid || !text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c)) {
        return letters;
    }
    number(text).or_else(|| time(text)).unwrap_or(letters)
}

/// Drops case, accents, spaces and punctuation.
fn letters_and_digits(text: &str) -> String {
    if text.is_ascii() {
        let kept = text.chars().filter(char::is_ascii_alphanumeric);
        return kept.map(|c| c.to_ascii_lowercase()).collect();
    }
    let kept = text.nfkd().filter(|c| c.is_alphanumeric() && !is_combining_mark(*c));
    // The way through upper case joins `ß` with `ss`, `ς` with `σ`, and `ı` with `i`.
    let upper = kept.flat_map(char::to_lowercase).flat_map(char::to_uppercase);
    upper.flat_map(char::to_lowercase).collect()
}

/// It works on the digits, since a float would join the long ids that differ only at their end.
fn number(text: &str) -> Option<String> {
    let digits = text.trim_start_matches(['+', '-']);
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let is_number = whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    is_number.then(|| [whole.trim_start_matches('0'), fraction.trim_end_matches('0')].concat())
}

/// A time without an offset is in UTC, as the databases' connections are.
fn time(text: &str) -> Option<String> {
    let time = match text.parse::<Timestamp>() {
        Ok(instant) => Offset::UTC.to_datetime(instant),
        Err(_) => text.parse::<DateTime>().ok()?,
    };
    Some(time.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_spellings_of_one_value_have_one_form_and_other_values_another() {
        let values: [&[&str]; 11] = [
            &["ada@example.com", "Ada@Example.COM", " ada@example.com  "],
            &["bob@example.com"],
            &["Straße", "STRASSE", "STRAẞE"],
            &["café", "cafe\u{301}", "CAFE", "ｃａｆｅ"],
            &["ΟΔΟΣ", "οδός"],
            &["İzmir", "IZMIR", "ızmır"],
            &[
                "00000000-0000-4000-8000-000000000010",
                "{00000000-0000-4000-8000-000000000010}",
                "00000000000040008000000000000010",
            ],
            &["1.5", "1.50", "+01.5"],
            &["10", "10.0"],
            &["1"],
            &[
                "2027-03-01",
                "2027-03-01 00:00:00",
                "2027-03-01T00:00:00.000000Z",
                "2027-03-01T02:00:00+02:00",
            ],
        ];
        let mut forms = std::collections::HashSet::new();
        for spellings in values {
            let form = common_form(spellings[0]);
            for spelling in spellings {
                assert_eq!(common_form(spelling), form, "{spelling}");
            }
            assert!(forms.insert(form), "{spellings:?}");
        }
    }
}
