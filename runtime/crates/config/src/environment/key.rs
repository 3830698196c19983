//! Property keys and their relaxed spellings.

use std::fmt;

/// A dotted key such as `shop.hosts[0]`, as its elements in the spelling they were written.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Key(Vec<String>);

impl Key {
    /// Dots separate elements, except inside `[…]` or `"…"` and inside a version (`@1.2.0`).
    pub fn parse(text: &str) -> Self {
        let mut elements = Vec::new();
        let mut rest = text.trim();
        while !rest.is_empty() {
            let (element, after) = split_enclosed(rest).unwrap_or_else(|| split_plain(rest));
            if !element.is_empty() {
                elements.push(element.to_owned());
            }
            rest = after.strip_prefix('.').unwrap_or(after);
        }
        Self(elements)
    }

    /// The key of an environment variable, in which `_` separates elements as well.
    pub fn from_variable(name: &str) -> Self {
        let elements = name.split(['_', '.']).filter(|element| !element.is_empty());
        Self(elements.map(str::to_owned).collect())
    }

    pub fn elements(&self) -> &[String] {
        &self.0
    }

    pub fn child(&self, element: &str) -> Self {
        Self(self.0.iter().cloned().chain([element.to_owned()]).collect())
    }

    pub fn join(&self, below: &Self) -> Self {
        Self([&self.0[..], &below.0].concat())
    }

    /// The form that is equal for all spellings of one key.
    pub fn uniform(&self) -> Vec<String> {
        self.0.iter().map(|element| uniform(element)).collect()
    }

    /// The uniform elements without separators. A key shares this form with every environment variable that could
    /// supply it.
    pub fn squashed(&self) -> String {
        self.uniform().concat()
    }

    /// The elements joined by dots alone, as the key of a map.
    pub fn dotted(&self) -> String {
        self.0.join(".")
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, element) in self.0.iter().enumerate() {
            let dot = if position == 0 { "" } else { "." };
            // After an `@`, a dot and a digit would be read as part of the version.
            let follows_version =
                || self.0[position - 1].contains('@') && element.starts_with(|c: char| c.is_ascii_digit());
            if (position > 0 && (index(element).is_some() || follows_version())) || element.contains(['.', '[']) {
                write!(f, "[{element}]")?;
            } else {
                write!(f, "{dot}{element}")?;
            }
        }
        Ok(())
    }
}

fn split_enclosed(text: &str) -> Option<(&str, &str)> {
    if let Some(rest) = text.strip_prefix('"') {
        return rest.split_once('"');
    }
    let rest = text.strip_prefix('[')?;
    let mut depth = 1;
    let end = rest.find(|c| {
        depth += i32::from(c == '[') - i32::from(c == ']');
        depth == 0
    });
    Some(end.map_or((text, ""), |end| (&rest[..end], &rest[end + 1..])))
}

fn split_plain(text: &str) -> (&str, &str) {
    let mut in_version = false;
    for (at, c) in text.char_indices() {
        in_version |= c == '@';
        let continues_version = || in_version && text[at + 1..].starts_with(|c: char| c.is_ascii_digit());
        if c == '[' || (c == '.' && !continues_version()) {
            return (text[..at].trim(), &text[at..]);
        }
    }
    (text.trim(), "")
}

/// An element without its case, dashes and underscores.
pub fn uniform(element: &str) -> String {
    if element.is_ascii() {
        let mut letters = element.to_ascii_lowercase();
        letters.retain(|c| !matches!(c, '-' | '_'));
        return letters;
    }
    let letters = element.chars().filter(|c| !matches!(c, '-' | '_'));
    letters.flat_map(char::to_lowercase).collect()
}

/// The words of `max-size`, `max_size` or `maxSize`.
pub fn words(element: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for part in element.split(['-', '_']).filter(|part| !part.is_empty()) {
        let mut start = 0;
        let mut after_lower = false;
        for (at, c) in part.char_indices() {
            if c.is_uppercase() && after_lower {
                words.push(&part[start..at]);
                start = at;
            }
            after_lower = c.is_lowercase();
        }
        words.push(&part[start..]);
    }
    words
}

/// The position in a list that an element stands for.
pub(super) fn index(element: &str) -> Option<usize> {
    let is_plain = element == "0" || element.starts_with(|c| matches!(c, '1'..='9'));
    element.parse().ok().filter(|_| is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_inside_brackets_quotes_and_versions_do_not_separate() {
        for (text, elements) in [
            ("a.b[0][1].c", &["a", "b", "0", "1", "c"][..]),
            ("m[a.b].c", &["m", "a.b", "c"]),
            ("m.\"/x.y\".c", &["m", "/x.y", "c"]),
            ("wire.a:b/c@1.2.0.lazy", &["wire", "a:b/c@1.2.0", "lazy"]),
            ("a[b", &["a", "[b"]),
        ] {
            assert_eq!(Key::parse(text).elements(), elements);
        }
    }

    #[test]
    fn a_printed_key_parses_to_itself() {
        let mut random = fastrand::Rng::with_seed(1);
        let parts = ["a", "max-size", "0", "12", "a.b", "/x", "größe", "p:q/r@1.0.0", "v[1]"];
        for _ in 0..2_000 {
            let elements = (0..random.usize(1..6)).map(|_| parts[random.usize(..parts.len())]);
            let key = Key(elements.map(str::to_owned).collect());
            assert_eq!(Key::parse(&key.to_string()), key);
        }
    }
}
