//! Registers the bean post-processors, and has them decide about each bean.

use std::collections::HashSet;
use std::sync::Arc;

use super::definition_processing::{group_of, who};
use super::{Outcome, Refresh};
use crate::context::extensions::{Guest, treat};
use crate::context::phases::{Precedence, in_order};
use crate::context::{Bean, BeanPostProcessor};
use crate::plan::interfaces;

/// In their order, each with the words that name it.
type Processors = Vec<(String, Arc<dyn BeanPostProcessor>)>;

impl Refresh {
    pub(super) async fn register_bean_post_processors(&mut self) -> Outcome {
        let mut beans = self.context.exporting(interfaces::BEAN_POST_PROCESSOR);
        let mut processors = self.host_bean_post_processors();
        if !beans.is_empty() {
            // They do not process each other or what they need, since that would go round in circles.
            let needs = |bean: &Arc<Bean>| {
                (
                    bean.identity(),
                    [bean.dependencies(false), bean.dependencies(true)].concat(),
                )
            };
            let dependencies: Precedence = self.context.beans().map(needs).collect();
            self.treat(
                &in_order(beans.clone(), &dependencies, &mut HashSet::new()),
                &processors,
            )
            .await?;
            let unseen = self.context.beans().filter(|bean| bean.treated.get().is_some());
            for bean in unseen.filter(|bean| !bean.definition.is_infrastructure() && !bean.definition.bodies.is_empty())
            {
                tracing::warn!(
                    bean = bean.name(),
                    "An extension needs it, so the bean post-processors that are beans do not see it"
                );
            }
        }
        beans.sort_by_key(|bean| group_of(bean.definition.order()));
        for bean in &beans {
            self.start_bean(bean).await?;
            processors.push((who(Some(bean)), Arc::new(Guest::new(bean))));
        }
        processors.sort_by_key(|(_, processor)| processor.order());
        let all: Vec<_> = self.context.beans().cloned().collect();
        self.treat(&all, &processors).await
    }

    pub(super) fn host_bean_post_processors(&self) -> Processors {
        let of_host = self.extensions.bean_post_processors.iter();
        let mut processors: Processors = of_host.map(|processor| (who(None), processor.clone())).collect();
        processors.sort_by_key(|(_, processor)| processor.order());
        processors
    }

    /// A bean is treated once, so those that were already are left out.
    pub(super) async fn treat(&mut self, beans: &[Arc<Bean>], processors: &Processors) -> Outcome {
        for bean in beans.iter().filter(|bean| bean.treated.get().is_none()) {
            let treated = treat(&self.context, bean, processors).await;
            self.fail(treated)?;
        }
        Ok(())
    }
}
