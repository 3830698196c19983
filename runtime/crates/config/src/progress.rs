//! Reports the progress of slow steps, such as compiling. Nothing is shown unless the program installs a display, so the
//! library does not depend on a terminal library.

use std::sync::OnceLock;

/// A slow step that is starting.
pub enum Step<'a> {
    /// Compiling `count` components, which `names` describes.
    Compiling { names: &'a str, count: u64 },
    /// Running a tool whose progress is unknown.
    Running { description: &'a str },
}

/// Shows one step until it is dropped.
pub trait Indicator: Send + Sync {
    /// Records that one more of the step's items is finished.
    fn advance(&self);
}

/// Creates the indicator for a step.
pub type ProgressDisplay = fn(Step<'_>) -> Box<dyn Indicator>;

static DISPLAY: OnceLock<ProgressDisplay> = OnceLock::new();

struct Hidden;

impl Indicator for Hidden {
    fn advance(&self) {}
}

/// Sets the display of the whole process. Only the first call has an effect.
pub fn install(display: ProgressDisplay) {
    _ = DISPLAY.set(display);
}

/// Shows a step until the result is dropped.
pub fn show(step: Step<'_>) -> Box<dyn Indicator> {
    match DISPLAY.get() {
        Some(display) => display(step),
        None => Box::new(Hidden),
    }
}
