//! Progress bars. They are drawn on standard error, and only if that is a terminal.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use wasmboot_config::progress::{Indicator, Step};

struct Bar(ProgressBar);

pub(super) fn show(step: Step<'_>) -> Box<dyn Indicator> {
    let bar = match step {
        Step::Compiling { names, count } => ProgressBar::new(count)
            .with_style(style("{spinner} Compiling [{bar:24}] {pos}/{len} {elapsed} {wide_msg}"))
            .with_message(names.to_owned()),
        Step::Running { description } => ProgressBar::new_spinner()
            .with_style(style("{spinner} {elapsed} {wide_msg}"))
            .with_message(description.to_owned()),
    };
    bar.enable_steady_tick(Duration::from_millis(100));
    Box::new(Bar(bar))
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template)
        .unwrap_or_else(|_| ProgressStyle::default_spinner())
        .progress_chars("=> ")
}

impl Indicator for Bar {
    fn advance(&self) {
        self.0.inc(1);
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
