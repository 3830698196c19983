//! Runs the extensions that shape the plan: those of the environment, of conditions and of definitions.

use std::collections::HashSet;
use std::sync::Arc;

use super::{Outcome, Refresh};
use crate::context::extensions::Guest;
use crate::context::{Bean, Condition, DefinitionPostProcessor, RegistryPostProcessor, lock};
use crate::diagnostics::{BoxError, Problem};
use crate::environment::Order;
use crate::plan::{BeanDefinition, Definition, Definitions, interfaces};

/// Registry post-processors that keep adding more of their kind are stopped here.
const MAX_ROUNDS: usize = 100;

/// An extension with the words that name it, and whether it is a bean.
struct Named<T: ?Sized> {
    who: String,
    is_bean: bool,
    processor: Arc<T>,
}

impl<T: ?Sized> Named<T> {
    fn host(processor: Arc<T>) -> Self {
        let who = "a post-processor of the host".to_owned();
        Self {
            who,
            is_bean: false,
            processor,
        }
    }

    fn bean(bean: &Bean, processor: Arc<T>) -> Self {
        let who = format!("the post-processor `{}`", bean.name());
        Self {
            who,
            is_bean: true,
            processor,
        }
    }
}

/// Extensions are made a group at a time, so that an earlier group can still change a later one.
pub(super) fn group_of(order: Order) -> u8 {
    match order {
        Order::Priority(_) => 0,
        Order::Ordered(_) => 1,
        Order::Last => 2,
    }
}

impl Refresh {
    /// Builds and reads the components, and lets the environment post-processors among them add to
    /// the properties that the others are configured from.
    pub(super) async fn load_definitions(&mut self) -> Outcome {
        self.resolve().await;
        let mut beans = self
            .start_early(&self.exporting(interfaces::ENVIRONMENT_POST_PROCESSOR))
            .await?;
        beans.sort_by_key(|bean| bean.definition.order());
        for bean in &beans {
            let mut environment = lock(&self.definitions).0.environment.clone();
            let processed = Guest::new(bean).process_environment(&mut environment).await;
            self.fail(processed.map_err(|error| Problem::of_extension(bean.name(), error)))?;
            lock(&self.definitions).0.environment = environment;
        }
        if !beans.is_empty() {
            self.resolve().await;
        }
        Ok(())
    }

    /// Settles which beans exist, by asking the conditions that need to run.
    pub(super) async fn prepare_factory(&mut self) -> Outcome {
        while let Some((definition, judge)) = self.resolved.unjudged.first().cloned() {
            let condition = self.condition(&definition, &judge).await?;
            let verdict = condition
                .judge(&BeanDefinition::of(&definition, false), &self.describe_beans())
                .await;
            let verdict =
                self.fail(verdict.map_err(|error| Problem::of_extension(&format!("the condition `{judge}`"), error)))?;
            lock(&self.definitions)
                .0
                .verdicts
                .insert((definition.name.to_string(), judge), verdict);
            self.resolve().await;
        }
        Ok(())
    }

    async fn condition(&mut self, judged: &Definition, name: &str) -> Outcome<Arc<dyn Condition>> {
        if let Some(condition) = self.extensions.conditions.get(name) {
            return Ok(condition.clone());
        }
        let judge = self
            .exporting(interfaces::CONDITION)
            .into_iter()
            .find(|judge| judge.is_called(name));
        let judge = self.fail(judge.ok_or_else(|| {
            Problem::error(
                "no-such-bean",
                format!(
                    "`{}` asks `{name}` for a verdict, and there is no such condition",
                    judged.name
                ),
            )
            .at(&judged.place)
            .fix(format!(
                "name an infrastructure bean that exports {} and does not itself wait for a verdict",
                interfaces::CONDITION
            ))
        }))?;
        let beans = self.start_early(&[judge]).await?;
        Ok(Arc::new(Guest::new(&beans[0])))
    }

    pub(super) async fn run_definition_post_processors(&mut self) -> Outcome {
        let registrars = self.run_registry_post_processors().await?;
        // As in Spring, one that is of both kinds goes before those that only edit.
        let mut done = HashSet::new();
        let both = registrars
            .iter()
            .filter(|bean| bean.definition.exports(interfaces::DEFINITION_POST_PROCESSOR));
        for bean in both {
            done.insert(bean.definition.name.clone());
            self.process_definitions(Named::bean(bean, Arc::new(Guest::new(bean))))
                .await?;
        }
        let mut of_host = std::mem::take(&mut self.extensions.definition_post_processors);
        while let Some((group, beans)) = self
            .next_group(
                interfaces::DEFINITION_POST_PROCESSOR,
                of_host.iter().map(|host| host.order()).min(),
                &mut done,
            )
            .await?
        {
            let mut processors: Vec<Named<dyn DefinitionPostProcessor>> = of_host
                .extract_if(.., |host| group_of(host.order()) == group)
                .map(Named::host)
                .collect();
            processors.extend(
                beans
                    .iter()
                    .map(|bean| Named::<dyn DefinitionPostProcessor>::bean(bean, Arc::new(Guest::new(bean)))),
            );
            processors.sort_by_key(|named| named.processor.order());
            for named in processors {
                self.process_definitions(named).await?;
            }
        }
        self.plan_all().await
    }

    /// Gives the beans among them, in the order they ran.
    async fn run_registry_post_processors(&mut self) -> Outcome<Vec<Arc<Bean>>> {
        let mut of_host = std::mem::take(&mut self.extensions.registry_post_processors);
        let (mut done, mut ran) = (HashSet::new(), Vec::new());
        for _ in 0..MAX_ROUNDS {
            let next = self
                .next_group(
                    interfaces::REGISTRY_POST_PROCESSOR,
                    of_host.iter().map(|host| host.order()).min(),
                    &mut done,
                )
                .await?;
            let Some((group, beans)) = next else {
                return Ok(ran);
            };
            let mut processors: Vec<Named<dyn RegistryPostProcessor>> = of_host
                .extract_if(.., |host| group_of(host.order()) == group)
                .map(Named::host)
                .collect();
            processors.extend(
                beans
                    .iter()
                    .map(|bean| Named::<dyn RegistryPostProcessor>::bean(bean, Arc::new(Guest::new(bean)))),
            );
            processors.sort_by_key(|named| named.processor.order());
            for named in processors {
                let mut definitions = self.editable();
                let outcome = named.processor.process_registry(&mut definitions).await;
                self.apply(&named, outcome, definitions).await?;
            }
            ran.extend(beans);
        }
        let last = ran.last().map(|bean| bean.name().to_owned()).unwrap_or_default();
        let message = format!(
            "registry post-processors are still adding more of their kind after {MAX_ROUNDS} rounds; the last was `{last}`"
        );
        self.fail(Err(
            Problem::error("bad-definition", message).fix("mend the post-processor, or take it out")
        ))
    }

    /// The earliest group that has post-processors left, with its beans started and in their order.
    async fn next_group(
        &mut self,
        interface: &str,
        first_of_host: Option<Order>,
        done: &mut HashSet<Arc<str>>,
    ) -> Outcome<Option<(u8, Vec<Arc<Bean>>)>> {
        let mut waiting = self.exporting(interface);
        waiting.retain(|definition| !done.contains(&definition.name));
        let Some(group) = waiting
            .iter()
            .map(|definition| definition.order())
            .chain(first_of_host)
            .map(group_of)
            .min()
        else {
            return Ok(None);
        };
        waiting.retain(|definition| group_of(definition.order()) == group);
        done.extend(waiting.iter().map(|definition| definition.name.clone()));
        let mut beans = self.start_early(&waiting).await?;
        beans.sort_by_key(|bean| bean.definition.order());
        Ok(Some((group, beans)))
    }

    async fn process_definitions(&mut self, named: Named<dyn DefinitionPostProcessor>) -> Outcome {
        let mut definitions = self.editable();
        let outcome = named.processor.process_definitions(&mut definitions).await;
        self.apply(&named, outcome, definitions).await
    }

    fn describe_beans(&self) -> Vec<BeanDefinition> {
        let is_fixed = |definition: &Definition| self.context.beans.contains_key(&definition.name);
        self.resolved
            .definitions
            .iter()
            .map(|definition| BeanDefinition::of(definition, is_fixed(definition)))
            .collect()
    }

    fn editable(&self) -> Definitions {
        Definitions {
            beans: self.describe_beans(),
            changes: Vec::new(),
        }
    }

    async fn apply<T: ?Sized>(
        &mut self,
        named: &Named<T>,
        outcome: Result<(), BoxError>,
        definitions: Definitions,
    ) -> Outcome {
        self.fail(outcome.map_err(|error| Problem::of_extension(&named.who, error)))?;
        if definitions.changes.is_empty() {
            return Ok(());
        }
        let applied = {
            let (registry, _) = &mut *lock(&self.definitions);
            definitions
                .changes
                .into_iter()
                .try_for_each(|change| registry.apply(change, &named.who, named.is_bean))
        };
        self.fail(applied)?;
        self.resolve().await;
        self.prepare_factory().await
    }
}
