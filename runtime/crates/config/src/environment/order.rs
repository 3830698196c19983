//! The order in which extensions of one kind run.

/// Extensions with a priority run first, then those with an order, then the rest. Within each group, a lower number
/// runs earlier, and equal ones run in the order they were registered.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Order {
    /// Spring's `PriorityOrdered`.
    Priority(i32),
    /// Spring's `Ordered`.
    Ordered(i32),
    /// After all others.
    #[default]
    Last,
}
