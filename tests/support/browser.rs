//! Chromium, driven by a script in `tests/browser`.

use std::path::PathBuf;
use std::process::Command;

use super::{repository, succeed, tools};

const PLAYWRIGHT: &str = "playwright==1.66.1";

pub struct Browser {
    chromium: PathBuf,
    python: PathBuf,
}

impl Browser {
    pub fn new() -> Result<Self, String> {
        Ok(Self {
            chromium: tools::on_path("chromium")?,
            python: tools::from_pypi(PLAYWRIGHT)?.join("python"),
        })
    }

    /// Runs a script, which saves its screenshots in `tmp/screenshots` below the target folder.
    #[track_caller]
    pub fn run(&self, script: &str, url: &str) {
        let mut python = Command::new(&self.python);
        python.arg("-B").arg(repository().join("tests/browser").join(script));
        succeed(
            python
                .arg(&self.chromium)
                .args([url, concat!(env!("CARGO_TARGET_TMPDIR"), "/screenshots")]),
        );
    }
}
