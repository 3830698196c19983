//! The arguments that a `#[runner]` receives.

/// What follows `--` on the command line.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Arguments {
    /// All of them, as they were given.
    pub raw: Vec<String>,
    /// Each `--name=value` or `--name`, in order.
    pub options: Vec<(String, Option<String>)>,
    /// All the others.
    pub positional: Vec<String>,
}

impl Arguments {
    /// The value of the last `--name=value`.
    pub fn option(&self, name: &str) -> Option<&str> {
        self.options.iter().rfind(|(given, _)| given == name)?.1.as_deref()
    }

    /// Whether `--name` is given, with or without a value.
    pub fn has(&self, name: &str) -> bool {
        self.options.iter().any(|(given, _)| given == name)
    }
}
