//! The order in which live beans start their phases, stop and are destroyed.
//!
//! It uses an explicit stack and no recursion, since a chain of dependencies may be thousands long.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::{Bean, Context};

/// For each bean's identity, the beans that must come before it.
pub(super) type Precedence = HashMap<usize, Vec<Arc<Bean>>>;

impl Context {
    /// Returns what each bean needs within this context. A lazy import counts unless it closes a cycle.
    pub(super) fn dependencies(&self) -> Precedence {
        let own: HashSet<usize> = self.beans().map(|bean| bean.identity()).collect();
        let is_own = |bean: &Arc<Bean>| own.contains(&bean.identity());
        let mut dependencies = Precedence::new();
        for bean in self.beans() {
            let eager = bean.eager_dependencies().into_iter().filter(is_own);
            dependencies.insert(bean.identity(), eager.collect());
        }
        for bean in self.beans() {
            for provider in bean.lazy_dependencies().into_iter().filter(is_own) {
                let mut reached = HashSet::new();
                topological_order(vec![provider.clone()], &dependencies, &mut reached);
                if !reached.contains(&bean.identity()) {
                    dependencies.entry(bean.identity()).or_default().push(provider);
                }
            }
        }
        dependencies
    }

    /// Returns the beans that need each bean, with the one that started last first.
    pub(super) fn dependents(&self) -> Precedence {
        let dependencies = self.dependencies();
        let mut dependents = Precedence::new();
        for bean in self.in_reverse_start_order() {
            for needed in &dependencies[&bean.identity()] {
                dependents.entry(needed.identity()).or_default().push(bean.clone());
            }
        }
        dependents
    }

    /// Returns all beans, beginning with those that never started.
    pub(super) fn in_reverse_start_order(&self) -> Vec<Arc<Bean>> {
        let mut beans: Vec<_> = self.beans().rev().cloned().collect();
        beans.sort_by_cached_key(|bean| Reverse(bean.started_at().unwrap_or(u64::MAX)));
        beans
    }
}

/// Returns the beans in the given order, each after the beans that must precede it. It leaves out those in `seen`, and
/// adds the others to that.
pub(super) fn topological_order(
    beans: Vec<Arc<Bean>>,
    precedence: &Precedence,
    seen: &mut HashSet<usize>,
) -> Vec<Arc<Bean>> {
    enum Task {
        Expand(Arc<Bean>),
        Emit(Arc<Bean>),
    }
    let mut ordered = Vec::new();
    let mut stack: Vec<_> = beans.into_iter().rev().map(Task::Expand).collect();
    while let Some(task) = stack.pop() {
        match task {
            Task::Emit(bean) => ordered.push(bean),
            Task::Expand(bean) if seen.insert(bean.identity()) => {
                let predecessors = precedence.get(&bean.identity()).into_iter().flatten();
                stack.push(Task::Emit(bean));
                stack.extend(predecessors.rev().cloned().map(Task::Expand));
            }
            Task::Expand(_) => {}
        }
    }
    ordered
}
