//! Runs the extensions that shape the plan: those of the environment, of conditions and of definitions.

use std::sync::Arc;

use super::{Outcome, Refresh};
use crate::context::extensions::Guest;
use crate::context::{Bean, Condition, DefinitionPostProcessor, RegistryPostProcessor};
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

/// Extensions are created a group at a time, so that an earlier group can still change a later one.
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
            .start_early(&self.extensions_exporting(interfaces::ENVIRONMENT_POST_PROCESSOR))
            .await?;
        beans.sort_by_key(|bean| bean.definition.order());
        for bean in &beans {
            let mut environment = self.resolver.lock().registry.environment.clone();
            let processed = Guest::new(bean).process_environment(&mut environment).await;
            self.report(processed.map_err(|error| Problem::from_extension_error(bean.name(), error)))?;
            self.resolver.lock().registry.environment = environment;
        }
        if !beans.is_empty() {
            self.resolve().await;
        }
        Ok(())
    }

    /// Settles which beans exist, by asking the conditions that need to run.
    pub(super) async fn prepare_factory(&mut self) -> Outcome {
        while let Some((definition, name)) = self.resolved.awaiting_verdict.first().cloned() {
            let condition = self.find_condition(&definition, &name).await?;
            let bean = BeanDefinition::of(&definition, false);
            let verdict = condition.judge(&bean, &self.describe_beans()).await;
            let verdict =
                verdict.map_err(|error| Problem::from_extension_error(&format!("the condition `{name}`"), error));
            let verdict = self.report(verdict)?;
            let key = (definition.name.to_string(), name);
            self.resolver.lock().registry.verdicts.insert(key, verdict);
            self.resolve().await;
        }
        Ok(())
    }

    /// Returns the host's condition of this name, or else starts the bean of this name. `subject` is the bean that
    /// asks.
    async fn find_condition(&mut self, subject: &Definition, name: &str) -> Outcome<Arc<dyn Condition>> {
        if let Some(condition) = self.extensions.conditions.get(name) {
            return Ok(condition.clone());
        }
        let interface = interfaces::CONDITION;
        let mut conditions = self.extensions_exporting(interface).into_iter();
        let Some(condition) = conditions.find(|condition| condition.is_called(name)) else {
            let message = format!(
                "`{}` asks `{name}` for a verdict, and there is no such condition",
                subject.name
            );
            let fix =
                format!("name an infrastructure bean that exports {interface} and does not itself wait for a verdict");
            return self.report(Err(Problem::error("no-such-bean", message).at(&subject.place).fix(fix)));
        };
        let beans = self.start_early(&[condition]).await?;
        Ok(Arc::new(Guest::new(&beans[0])))
    }

    pub(super) async fn run_definition_post_processors(&mut self) -> Outcome {
        let interface = interfaces::REGISTRY_POST_PROCESSOR;
        let host = self.extensions.registry_post_processors.drain(..);
        let host = host.map(Processor::Registry).collect();
        let mut ran = self
            .run_processors(interface, Processor::registry, host, Vec::new())
            .await?;

        // As in Spring, one that is of both kinds goes before those that only edit.
        let interface = interfaces::DEFINITION_POST_PROCESSOR;
        ran.retain(|bean| bean.definition.exports(interface));
        for bean in &ran {
            let processor = Processor::definition(Guest::new(bean));
            self.run_processor(&processor, Some(bean)).await?;
        }
        let host = self.extensions.definition_post_processors.drain(..);
        let host = host.map(Processor::Definition).collect();
        self.run_processors(interface, Processor::definition, host, ran).await?;
        self.plan_all().await
    }

    /// Runs the post-processors of one kind, a group at a time, except the beans in `ran`. Returns
    /// `ran` with the beans that it has run appended.
    async fn run_processors(
        &mut self,
        interface: &str,
        wrap_guest: fn(Guest) -> Processor,
        mut host_processors: Vec<Processor>,
        mut ran: Vec<Arc<Bean>>,
    ) -> Outcome<Vec<Arc<Bean>>> {
        for _ in 0..MAX_ROUNDS {
            let mut waiting = self.extensions_exporting(interface);
            waiting.retain(|definition| !ran.iter().any(|bean| bean.definition.name == definition.name));
            let orders = waiting.iter().map(|definition| definition.order());
            let Some(group) = orders
                .chain(host_processors.iter().map(Processor::order))
                .map(group_of)
                .min()
            else {
                return Ok(ran);
            };
            waiting.retain(|definition| group_of(definition.order()) == group);
            let beans = self.start_early(&waiting).await?;
            let hosts = host_processors
                .extract_if(.., |host| group_of(host.order()) == group)
                .map(|host| (host, None));
            let guests = beans
                .into_iter()
                .map(|bean| (wrap_guest(Guest::new(&bean)), Some(bean)));
            let mut processors: Vec<_> = hosts.chain(guests).collect();
            processors.sort_by_key(|(processor, _)| processor.order());
            for (processor, bean) in processors {
                self.run_processor(&processor, bean.as_deref()).await?;
                ran.extend(bean);
            }
        }
        let last = ran.last().map(|bean| bean.name()).unwrap_or_default();
        let message = format!("post-processors are still being added after {MAX_ROUNDS} rounds; the last was `{last}`");
        self.report(Err(
            Problem::error("bad-definition", message).fix("correct the post-processor, or take it out")
        ))
    }

    async fn run_processor(&mut self, processor: &Processor, bean: Option<&Bean>) -> Outcome {
        let author = describe_processor(bean);
        let mut definitions = Definitions {
            beans: self.describe_beans(),
            changes: Vec::new(),
        };
        let outcome = processor.process(&mut definitions).await;
        self.report(outcome.map_err(|error| Problem::from_extension_error(&author, error)))?;
        if definitions.changes.is_empty() {
            return Ok(());
        }
        for change in definitions.changes {
            let definition = bean.map(|bean| &*bean.definition);
            let applied = self.resolver.lock().registry.apply(change, &author, definition);
            self.report(applied)?;
        }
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

/// Returns the words that name a post-processor in a message.
pub(super) fn describe_processor(bean: Option<&Bean>) -> String {
    match bean {
        Some(bean) => format!("the post-processor `{}`", bean.name()),
        None => "a post-processor of the host".to_owned(),
    }
}
