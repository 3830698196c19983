//! What advice must know of the calls within it, beyond their result.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use super::Caller;

#[derive(Clone, Copy)]
pub enum Happening {
    RolledBack,
    /// A call went wrong, and its transaction has committed all the same, or may have.
    MayHaveCommitted,
    Denied,
}

/// What has happened within one call.
#[derive(Default)]
pub struct Course(AtomicU8);

impl Course {
    pub fn has(&self, happening: Happening) -> bool {
        self.0.load(Ordering::Acquire) & 1 << happening as u8 != 0
    }
}

impl Caller {
    /// Follows the calls that it makes from now on.
    pub fn follow(&mut self) -> Arc<Course> {
        let course = Arc::<Course>::default();
        *self = self.clone().carrying(course.clone());
        course
    }

    /// Tells all that follow this call.
    pub fn note(&self, happening: Happening) {
        for course in self.carried::<Course>() {
            course.0.fetch_or(1 << happening as u8, Ordering::AcqRel);
        }
    }
}
