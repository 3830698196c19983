//! The name of an import or export, and which of its versions are compatible.

use std::fmt;

use semver::Version;

/// An interface name such as `shop:pay/gateway@1.0.0`, or the plain name of a bare function.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Name {
    text: String,
    version: Option<Version>,
}

impl Name {
    pub fn new(text: &str) -> Self {
        Self {
            text: text.to_owned(),
            version: text.split_once('@').and_then(|(_, version)| version.parse().ok()),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn version(&self) -> Option<&Version> {
        self.version.as_ref()
    }

    /// Returns the name without its version, such as `shop:pay/gateway`.
    pub fn unversioned(&self) -> &str {
        self.text.split_once('@').map_or(&self.text, |(name, _)| name)
    }

    /// Returns the name without its package and version, such as `gateway`.
    pub fn short(&self) -> &str {
        self.unversioned().rsplit('/').next().unwrap_or_default()
    }

    pub fn is_wasi_0_3(&self) -> bool {
        self.text.starts_with("wasi:")
            && self
                .version
                .as_ref()
                .is_some_and(|version| (version.major, version.minor) == (0, 3))
    }

    /// Whether `text` refers to this name. It may omit the version, or both the version and the package.
    pub fn matches(&self, text: &str) -> bool {
        text == self.unversioned() || text == self.short() || self.is_compatible_with_str(text)
    }

    /// Like `is_compatible`. Planning calls this thousands of times, so it parses `other` only if its prefix matches.
    pub fn is_compatible_with_str(&self, other: &str) -> bool {
        let length = other.bytes().position(|byte| byte == b'@').unwrap_or(other.len());
        self.text.starts_with(&other[..length]) && self.is_compatible(&Self::new(other))
    }

    /// Applies the rule of semantic versioning: the first non-zero part must be equal.
    pub fn is_compatible(&self, other: &Self) -> bool {
        let (Some(ours), Some(theirs)) = (&self.version, &other.version) else {
            return self.text == other.text;
        };
        let is_exact = !ours.pre.is_empty() || !theirs.pre.is_empty() || (ours.major, ours.minor) == (0, 0);
        let is_compatible = match ours.major {
            _ if is_exact => ours.cmp_precedence(theirs).is_eq(),
            0 => (theirs.major, theirs.minor) == (0, ours.minor),
            major => theirs.major == major,
        };
        is_compatible && self.unversioned() == other.unversioned()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_compatible_if_their_first_non_zero_part_is_equal() {
        for (a, b, expected) in [
            ("@1.0.0", "@1.4.2", true),
            ("@1.0.0", "@2.0.0", false),
            ("@0.2.0", "@0.2.12", true),
            ("@0.2.0", "@0.3.0", false),
            ("@0.0.1", "@0.0.2", false),
            ("@0.2.0-rc.1", "@0.2.0", false),
            ("@0.2.0-rc.1", "@0.2.0-rc.1", true),
            ("", "@1.0.0", false),
            ("", "", true),
        ] {
            let a = Name::new(&format!("a:b/c{a}"));
            let b = Name::new(&format!("a:b/c{b}"));
            assert_eq!(
                (a.is_compatible(&b), b.is_compatible(&a)),
                (expected, expected),
                "{a} {b}"
            );
        }
    }
}
