//! Makes an instance, after the beans that it needs. It keeps its own stack, since a chain of
//! dependencies may be thousands long.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use serde::Deserialize;
use serde_json::json;

use super::dispatch::Lease;
use super::slot::Live;
use super::{Instances, Slot};
use crate::context::calls::{CreationGuard, Frame, until};
use crate::context::{Bean, BeanInstance, Call, Caller, Failure, Step};
use crate::plan::interfaces;
use wasmboot_config::environment::BeanConfig;
use wasmboot_sandbox::{Instance, Setup};

/// No plan leads this deep, but beans that replace each other could.
const MAX_NESTING: usize = 100_000;

/// A bean that must be there first, with its slot if it is a prototype of the one being made.
type Need = (Arc<Bean>, Option<Arc<Slot>>);

struct Creation {
    bean: Arc<Bean>,
    /// `None` for a bean whose instances come later, and which only needs its dependencies now.
    slot: Option<Arc<Slot>>,
    /// The next is last.
    needs: Vec<Need>,
    /// Known once the instance exists.
    body: Option<usize>,
    _lease: Option<Lease>,
    _creating: CreationGuard,
    /// Whom it is made for.
    caller: Caller,
    began: Instant,
}

/// Puts a ready instance into a slot whose gate the caller is inside.
pub(super) async fn fill(bean: &Arc<Bean>, slot: &Arc<Slot>, caller: &Caller) -> Result<(), Failure> {
    if bean.is_closed() {
        return Err(Failure::refused(bean, "its context is closed").coded("closed"));
    }
    slot.clear(bean, caller).await;
    drive(Creation::new(bean.clone(), Some(slot.clone()), None, caller), caller).await
}

impl Bean {
    /// Starts the bean, unless it has started: its dependencies, and its first instance if all
    /// callers share its instances.
    pub(in crate::context) async fn start(self: &Arc<Self>, caller: &Caller) -> Result<(), Failure> {
        self.shared.options.interrupt.arm();
        match Creation::begin((self.clone(), None), caller).await? {
            Some(creation) => drive(creation, caller).await,
            None => Ok(()),
        }
    }

    /// For a bean that has no instance at start: shows that one could be made, such as within its
    /// memory limit, without running `init`.
    pub(in crate::context) async fn try_instantiating(self: &Arc<Self>, caller: &Caller) -> Result<(), Failure> {
        if matches!(self.instances, Instances::Keyed(_) | Instances::Elsewhere) {
            let slot = Slot::new(Arc::downgrade(self), &self.definition.name, false);
            for body in 0..self.definition.bodies.len() {
                instantiate(self, &slot, body, self.definition.config.clone(), caller).await?;
            }
        }
        Ok(())
    }
}

async fn drive(first: Creation, caller: &Caller) -> Result<(), Failure> {
    let mut stack = vec![first];
    let outcome = async {
        while let (depth, Some(top)) = (stack.len(), stack.last_mut()) {
            if depth > MAX_NESTING {
                return Err(Failure::refused(&top.bean, "its dependencies never end").coded("cycle"));
            }
            if let Some(need) = top.needs.pop() {
                let next = Creation::begin(need, &top.caller).await?;
                stack.extend(next);
            } else if top.body.is_none() {
                top.instantiate().await?;
            } else {
                top.initialise().await.map_err(|failure| failure.coded("init-failed"))?;
                stack.pop();
            }
        }
        Ok(())
    };
    let outcome = outcome.await;
    while let Some(unfinished) = stack.pop() {
        if let Some(slot) = &unfinished.slot {
            slot.clear(&unfinished.bean, caller).await;
        }
    }
    outcome
}

impl Creation {
    fn new(bean: Arc<Bean>, slot: Option<Arc<Slot>>, lease: Option<Lease>, caller: &Caller) -> Self {
        let prerequisites = bean.prerequisites().into_iter().rev();
        let prerequisites = prerequisites.map(|needed| (needed.substitute_for(Some(&bean)).unwrap_or(needed), None));
        Self {
            needs: prerequisites.collect(),
            slot,
            body: None,
            _lease: lease,
            began: Instant::now(),
            _creating: caller.invocation.begin_creating(&bean),
            caller: match bean.instances {
                Instances::Single(_) | Instances::Pool(_) => caller.for_all(),
                Instances::Keyed(_) | Instances::Elsewhere => caller.clone(),
            },
            bean,
        }
    }

    /// `None` if there is nothing to do. A bean that is being made further down the stack is an
    /// early reference: it is wired, but cannot be called yet.
    async fn begin((bean, prototype): Need, caller: &Caller) -> Result<Option<Self>, Failure> {
        if let Some(tenancy) = bean.visiting_tenant() {
            if bean.started_at().is_none() {
                bean.start_for(&tenancy, caller).await?;
            }
            return Ok(None);
        }
        let lease = match prototype {
            Some(slot) => Some(Lease::of(slot, &bean, caller).await?),
            None if bean.started_at().is_some() || bean.is_closed() || caller.invocation.is_creating(&bean) => {
                return Ok(None);
            }
            None => Lease::shared(&bean, caller).await?,
        };
        let slot = lease.as_ref().map(|lease| lease.slot.clone());
        // Another invocation may have made it while this one waited.
        let is_there = slot.as_ref().is_some_and(|slot| slot.ready_instance().is_some());
        Ok((!is_there).then(|| Self::new(bean, slot, lease, caller)))
    }

    async fn instantiate(&mut self) -> Result<(), Failure> {
        let (bean, caller) = (&self.bean, &self.caller);
        let Some(slot) = &self.slot else {
            self.body = Some(0);
            self.needs = bean
                .dependencies(false)
                .into_iter()
                .rev()
                .map(|needed| (needed, None))
                .collect();
            return Ok(());
        };
        let vetoed = |failure: Failure| failure.coded("construct-failed");
        let new = BeanInstance::new(bean, caller);
        new.announce(Step::BeforeInstantiation).await.map_err(vetoed)?;
        let (body, computed) = choose_body(bean, caller).await.map_err(vetoed)?;
        let config = bean.definition.config.with(computed.iter().chain(&slot.config));
        slot.put(instantiate(bean, slot, body, config.clone(), caller).await?);
        if !bean.watchers().is_empty() {
            if !bean.has_had_instance.swap(true, Ordering::AcqRel) {
                new.announce(Step::MergedDefinition).await.map_err(vetoed)?;
            }
            new.announce(Step::AfterInstantiation).await.map_err(vetoed)?;
            slot.configure(new.process_properties(config).await.map_err(vetoed)?);
        }
        self.body = Some(body);
        let imports = bean.wiring().bodies[body]
            .imports
            .iter()
            .enumerate()
            .filter(|(_, import)| !import.is_lazy());
        for (port, import) in imports {
            for provider in import.wired().iter().filter_map(|link| link.provider.upgrade()) {
                let provider = provider.substitute_for(Some(bean)).unwrap_or(provider);
                let own = provider.is_prototype().then(|| slot.prototype(port, &provider));
                self.needs.push((provider, own));
            }
        }
        self.needs.reverse();
        Ok(())
    }

    async fn initialise(&self) -> Result<(), Failure> {
        let (bean, caller) = (&self.bean, &self.caller);
        if let Some((slot, body)) = self.slot.as_ref().zip(self.body) {
            let (new, own) = (BeanInstance::new(bean, caller), &bean.definition.bodies[body]);
            new.announce(Step::BeforeInit).await?;
            for &function in &own.init {
                slot.call_back(bean, body, function, caller).await?;
            }
            slot.mark_ready();
            new.announce(Step::AfterInit).await?;
            // The instance that replaces one that trapped takes up where that one was.
            if bean.is_running.load(Ordering::Acquire)
                && let Some(start) = own.binary.world.exported_function(interfaces::PHASED, "start")
            {
                slot.call_back(bean, body, start, caller).await?;
            }
        }
        bean.note_started(self.began);
        Ok(())
    }
}

async fn instantiate(
    bean: &Arc<Bean>,
    slot: &Arc<Slot>,
    body: usize,
    config: Arc<BeanConfig>,
    caller: &Caller,
) -> Result<Box<Live>, Failure> {
    let programs = bean
        .programs
        .get()
        .ok_or_else(|| Failure::refused(bean, "it has not been compiled"))?;
    let setup = Setup {
        bean: bean.definition.name.clone(),
        limits: bean.definition.settings.limits,
        usage: bean.usage.clone(),
        grants: bean.definition.grants.clone(),
        config,
        arguments: bean.shared.options.arguments.clone(),
    };
    let frame = Frame::new(bean, slot, body, None, caller, None);
    let failure = match until(frame.deadline, Instance::new(&programs[body], &setup, frame.clone())).await {
        Some(Ok(instance)) => {
            return Ok(Box::new(Live {
                instance,
                body,
                is_ready: false,
            }));
        }
        Some(Err(stop)) => Failure::of_stop(bean, stop),
        None => frame.timeout_failure(frame.deadline),
    };
    Err(failure
        .during(|| "while it was being instantiated".to_owned())
        .coded("construct-failed"))
}

/// Asks a product's factory which source to use, and with what configuration.
async fn choose_body(bean: &Arc<Bean>, caller: &Caller) -> Result<(usize, Vec<(String, String)>), Failure> {
    #[derive(Deserialize)]
    struct Product {
        source: String,
        config: Vec<(String, String)>,
    }
    let Some(factory) = bean.factory() else {
        return Ok((0, Vec::new()));
    };
    let labels: Vec<&str> = bean.definition.bodies.iter().map(|body| body.label.as_str()).collect();
    let arguments = [json!(bean.name()), json!(labels)];
    let Product { source, config } = Call::standard(&factory, interfaces::PRODUCT_FACTORY, "make", &arguments, caller)?
        .ask()
        .await?;
    let body = labels.iter().position(|label| *label == source).ok_or_else(|| {
        Failure::failed(
            &factory,
            format!(
                "it chose `{source}` for `{}`, which is not among its `sources`",
                bean.name()
            ),
        )
        .in_function("make")
    })?;
    Ok((body, config))
}
