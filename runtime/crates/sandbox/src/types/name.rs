//! The name of an import or export, and which versions of it fit together.

use std::fmt;

use semver::Version;

/// Such as `shop:pay/gateway@1.0.0`, or the plain name of a bare function.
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

    /// `shop:pay/gateway`.
    pub fn unversioned(&self) -> &str {
        self.text.split_once('@').map_or(&self.text, |(name, _)| name)
    }

    /// `gateway`.
    pub fn short(&self) -> &str {
        self.unversioned().rsplit('/').next().unwrap_or_default()
    }

    pub fn is_of_wasi_0_3(&self) -> bool {
        self.text.starts_with("wasi:")
            && self
                .version
                .as_ref()
                .is_some_and(|version| (version.major, version.minor) == (0, 3))
    }

    /// Whether a user means this by `typed`, which may leave out the version or the package too.
    pub fn is_called(&self, typed: &str) -> bool {
        typed == self.unversioned() || typed == self.short() || self.fits(typed)
    }

    /// As `is_compatible`. Planning asks this thousands of times, so it parses only a name that may fit.
    pub fn fits(&self, other: &str) -> bool {
        let length = other.bytes().position(|byte| byte == b'@').unwrap_or(other.len());
        self.text.starts_with(&other[..length]) && self.is_compatible(&Self::new(other))
    }

    /// Semantic versioning's rule: the first part that is not zero must be equal.
    pub fn is_compatible(&self, other: &Self) -> bool {
        let (Some(ours), Some(theirs)) = (&self.version, &other.version) else {
            return self.text == other.text;
        };
        let is_exact = !ours.pre.is_empty() || !theirs.pre.is_empty() || (ours.major, ours.minor) == (0, 0);
        let fits = match ours.major {
            _ if is_exact => ours.cmp_precedence(theirs).is_eq(),
            0 => (theirs.major, theirs.minor) == (0, ours.minor),
            major => theirs.major == major,
        };
        fits && self.unversioned() == other.unversioned()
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
    fn versions_fit_by_their_first_part_that_is_not_zero() {
        for (a, b, fits) in [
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
            let (a, b) = (Name::new(&format!("a:b/c{a}")), Name::new(&format!("a:b/c{b}")));
            assert_eq!((a.is_compatible(&b), b.is_compatible(&a)), (fits, fits), "{a} {b}");
        }
    }
}
