//! Runs the extensions that shape the plan: those of the environment, of conditions and of definitions.

use std::sync::Arc;

use super::{Outcome, Refresh};
use crate::context::extensions::Guest;
use crate::context::{Bean, Condition, DefinitionPostProcessor, RegistryPostProcessor, lock};
use crate::plan::{BeanDefinition, Definition, Definitions, interfaces};
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::Order;

/// Post-processors that keep adding more of their kind are stopped here.
const MAX_ROUNDS: usize = 100;

enum Processor {
    Registry(Arc<dyn RegistryPostProcessor>),
    Definition(Arc<dyn DefinitionPostProcessor>),
}

impl Processor {
    fn registry(guest: Guest) -> Self {
        Self::Registry(Arc::new(guest))
    }

    fn definition(guest: Guest) -> Self {
        Self::Definition(Arc::new(guest))
    }

    fn order(&self) -> Order {
        match self {
            Self::Registry(processor) => processor.order(),
            Self::Definition(processor) => processor.order(),
        }
    }

    async fn process(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        match self {
            Self::Registry(processor) => processor.process_registry(definitions).await,
            Self::Definition(processor) => processor.process_definitions(definitions).await,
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
        let of_host = self
            .extensions
            .registry_post_processors
            .drain(..)
            .map(Processor::Registry)
            .collect();
        let mut ran = self
            .run_kind(
                interfaces::REGISTRY_POST_PROCESSOR,
                Processor::registry,
                of_host,
                Vec::new(),
            )
            .await?;
        // As in Spring, one that is of both kinds goes before those that only edit.
        ran.retain(|bean| bean.definition.exports(interfaces::DEFINITION_POST_PROCESSOR));
        for bean in &ran {
            self.run_one(&Processor::definition(Guest::new(bean)), Some(bean))
                .await?;
        }
        let of_host = self
            .extensions
            .definition_post_processors
            .drain(..)
            .map(Processor::Definition)
            .collect();
        self.run_kind(
            interfaces::DEFINITION_POST_PROCESSOR,
            Processor::definition,
            of_host,
            ran,
        )
        .await?;
        self.plan_all().await
    }

    /// Runs the post-processors of one kind, a group at a time, except the beans in `ran`. Gives
    /// those with the beans that it ran after them.
    async fn run_kind(
        &mut self,
        interface: &str,
        of_guest: fn(Guest) -> Processor,
        mut of_host: Vec<Processor>,
        mut ran: Vec<Arc<Bean>>,
    ) -> Outcome<Vec<Arc<Bean>>> {
        for _ in 0..MAX_ROUNDS {
            let mut waiting = self.exporting(interface);
            waiting.retain(|definition| !ran.iter().any(|bean| bean.definition.name == definition.name));
            let orders = waiting.iter().map(|definition| definition.order());
            let Some(group) = orders.chain(of_host.iter().map(Processor::order)).map(group_of).min() else {
                return Ok(ran);
            };
            waiting.retain(|definition| group_of(definition.order()) == group);
            let beans = self.start_early(&waiting).await?;
            let hosts = of_host
                .extract_if(.., |host| group_of(host.order()) == group)
                .map(|host| (host, None));
            let guests = beans.into_iter().map(|bean| (of_guest(Guest::new(&bean)), Some(bean)));
            let mut processors: Vec<_> = hosts.chain(guests).collect();
            processors.sort_by_key(|(processor, _)| processor.order());
            for (processor, bean) in processors {
                self.run_one(&processor, bean.as_deref()).await?;
                ran.extend(bean);
            }
        }
        let last = ran.last().map(|bean| bean.name()).unwrap_or_default();
        let message = format!("post-processors are still being added after {MAX_ROUNDS} rounds; the last was `{last}`");
        self.fail(Err(
            Problem::error("bad-definition", message).fix("mend the post-processor, or take it out")
        ))
    }

    async fn run_one(&mut self, processor: &Processor, bean: Option<&Bean>) -> Outcome {
        let who = who(bean);
        let mut definitions = Definitions {
            beans: self.describe_beans(),
            changes: Vec::new(),
        };
        let outcome = processor.process(&mut definitions).await;
        self.fail(outcome.map_err(|error| Problem::of_extension(&who, error)))?;
        if definitions.changes.is_empty() {
            return Ok(());
        }
        let applied = {
            let (registry, _) = &mut *lock(&self.definitions);
            definitions
                .changes
                .into_iter()
                .try_for_each(|change| registry.apply(change, &who, bean.map(|bean| &bean.definition)))
        };
        self.fail(applied)?;
        self.resolve().await;
        self.prepare_factory().await
    }

    fn describe_beans(&self) -> Vec<BeanDefinition> {
        let is_fixed = |definition: &Definition| self.context.beans.contains_key(&definition.name);
        let definitions = self.resolved.definitions.iter();
        definitions
            .map(|definition| BeanDefinition::of(definition, is_fixed(definition)))
            .collect()
    }
}

/// The words that name a post-processor in a message.
pub(super) fn who(bean: Option<&Bean>) -> String {
    bean.map_or("a post-processor of the host".to_owned(), |bean| {
        format!("the post-processor `{}`", bean.name())
    })
}
