//! Starts the bean post-processors, has them decide about each planned bean, and wires it.

use std::collections::HashSet;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::definition_processing::{describe_processor, group_of};
use super::{Outcome, Refresh};
use crate::context::Bean;
use crate::context::extensions::{Guest, NamedProcessor};
use crate::context::ordering::{Precedence, topological_order};
use crate::plan::interfaces;

impl Refresh {
    pub(super) async fn register_bean_post_processors(&mut self) -> Outcome {
        let mut guests = self.context.exporting(interfaces::BEAN_POST_PROCESSOR);
        let mut processors = self.host_bean_post_processors();
        if !guests.is_empty() {
            self.wire_post_processors(&guests, &processors).await?;
            self.warn_of_unprocessed_beans();
        }
        guests.sort_by_key(|bean| group_of(bean.definition.order()));
        for bean in &guests {
            self.start_bean(bean).await?;
            processors.push(NamedProcessor {
                name: describe_processor(Some(bean)),
                processor: Arc::new(Guest::new(bean)),
            });
        }
        processors.sort_by_key(|named| named.processor.order());
        self.wire_all(&processors).await
    }

    pub(super) fn host_bean_post_processors(&self) -> Vec<NamedProcessor> {
        let name = |processor: &Arc<_>| NamedProcessor {
            name: describe_processor(None),
            processor: Arc::clone(processor),
        };
        let mut processors: Vec<_> = self.extensions.bean_post_processors.iter().map(name).collect();
        processors.sort_by_key(|named| named.processor.order());
        processors
    }

    /// Wires every planned bean, in the order they start.
    pub(super) async fn wire_all(&mut self, processors: &[NamedProcessor]) -> Outcome {
        let beans: Vec<_> = self.context.beans().cloned().collect();
        self.wire(&beans, processors).await
    }

    /// Wires the post-processors that are beans, with their dependencies. They do not process any of these, since they
    /// cannot run before those are wired. Look-ups and aspects may lead their calls to any other bean as well.
    async fn wire_post_processors(&mut self, guests: &[Arc<Bean>], host_processors: &[NamedProcessor]) -> Outcome {
        let mut dependencies = Precedence::new();
        for (identity, planned) in &self.planned {
            dependencies.insert(*identity, planned.wiring.all_dependencies(&planned.bean));
        }
        let needed = topological_order(guests.to_vec(), &dependencies, &mut HashSet::new());
        self.wire(&needed, host_processors).await?;
        for planned in self.planned.values() {
            planned.wire_provisionally();
        }
        Ok(())
    }

    /// Has the processors decide about each of these beans that is not wired yet, and wires it.
    async fn wire(&mut self, beans: &[Arc<Bean>], processors: &[NamedProcessor]) -> Outcome {
        for bean in beans {
            let Entry::Occupied(mut planned) = self.planned.entry(bean.identity()) else {
                continue;
            };
            match planned.get_mut().post_process(&self.context, processors).await {
                Ok(()) => planned.remove().wire(),
                Err(problem) => return self.report(Err(problem)),
            }
        }
        Ok(())
    }

    fn warn_of_unprocessed_beans(&self) {
        for bean in self.context.beans() {
            if bean.is_wired() && !bean.definition.is_infrastructure() && !bean.definition.bodies.is_empty() {
                tracing::warn!(
                    bean = bean.name(),
                    "An extension needs it, so the bean post-processors that are beans do not see it"
                );
            }
        }
    }
}
