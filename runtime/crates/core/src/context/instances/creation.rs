//! Creates an instance, after the beans that it depends on.
//!
//! It uses an explicit stack and no recursion, since a chain of dependencies may be thousands long.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use serde::Deserialize;
use serde_json::json;

use super::Slot;
use super::lease::Lease;
use super::slot::LiveInstance;
use crate::context::calls::{CreationGuard, Frame, until};
use crate::context::{Bean, BeanInstance, Call, Caller, Failure, Step};
use crate::plan::interfaces;
use wasmboot_config::environment::BeanConfig;
use wasmboot_sandbox::{Instance, InstanceConfig};

/// No plan leads this deep, but beans that replace each other could.
const MAX_DEPTH: usize = 100_000;

/// A bean that must start first.
struct Dependency {
    bean: Arc<Bean>,
    /// Its slot, if it is a prototype that the new instance owns.
    prototype: Option<Arc<Slot>>,
}

impl Dependency {
    fn on(bean: Arc<Bean>) -> Self {
        Self { bean, prototype: None }
    }
}

/// One entry of the stack: a bean that is being started, or an instance that is being created.
struct Creation {
    bean: Arc<Bean>,
    /// It is `None` for a bean whose instances are created on demand, and which only needs its dependencies now.
    slot: Option<Arc<Slot>>,
    /// The dependencies that have yet to start, with the next one last.
    pending: Vec<Dependency>,
    /// Which of the bean's components is used. It is set once that has been instantiated.
    body: Option<usize>,
    _lease: Option<Lease>,
    _guard: CreationGuard,
    caller: Caller,
    began: Instant,
}

/// Puts a ready instance into a slot. The caller must hold the slot's permit.
pub(super) async fn create_instance(bean: &Arc<Bean>, slot: &Arc<Slot>, caller: &Caller) -> Result<(), Failure> {
    if bean.is_closed() {
        return Err(Failure::closed(bean));
    }
    slot.clear(bean, caller).await;
    run(Creation::new(bean.clone(), Some(slot.clone()), None, caller), caller).await
}

impl Bean {
    /// Starts the bean, unless it has started: its dependencies, and its first instance if all callers share its
    /// instances.
    pub(in crate::context) async fn start(self: &Arc<Self>, caller: &Caller) -> Result<(), Failure> {
        self.shared.options.interrupt.arm();
        match Creation::begin(Dependency::on(self.clone()), caller).await? {
            Some(creation) => Box::pin(run(creation, caller)).await,
            None => Ok(()),
        }
    }

    /// Checks that a bean without an instance at start could have one, such as within its memory limit. It does not run
    /// `init`.
    pub(in crate::context) async fn check_instantiation(self: &Arc<Self>, caller: &Caller) -> Result<(), Failure> {
        if self.instances.are_shared() {
            return Ok(());
        }
        let slot = Slot::of_bean(self, false);
        for body in 0..self.definition.bodies.len() {
            instantiate(self, &slot, body, self.definition.config.clone(), caller).await?;
        }
        Ok(())
    }
}

/// Completes a creation and all that it leads to. After a failure, it clears the slots that are unfinished.
async fn run(first: Creation, caller: &Caller) -> Result<(), Failure> {
    let mut stack = vec![first];
    let outcome = complete(&mut stack).await;
    while let Some(unfinished) = stack.pop() {
        if let Some(slot) = &unfinished.slot {
            slot.clear(&unfinished.bean, caller).await;
        }
    }
    outcome
}

async fn complete(stack: &mut Vec<Creation>) -> Result<(), Failure> {
    loop {
        let depth = stack.len();
        let Some(top) = stack.last_mut() else {
            return Ok(());
        };
        if depth > MAX_DEPTH {
            return Err(Failure::refused(&top.bean, "its dependencies never end").with_code("cycle"));
        }
        if let Some(dependency) = top.pending.pop() {
            let next = top.start_dependency(dependency).await?;
            stack.extend(next);
        } else if top.body.is_none() {
            top.instantiate()
                .await
                .map_err(|failure| failure.with_code("construct-failed"))?;
        } else {
            top.initialize()
                .await
                .map_err(|failure| failure.with_code("init-failed"))?;
            stack.pop();
        }
    }
}

impl Creation {
    fn new(bean: Arc<Bean>, slot: Option<Arc<Slot>>, lease: Option<Lease>, caller: &Caller) -> Self {
        let prerequisites = bean.wiring().prerequisites().rev();
        let pending = prerequisites
            .map(|prerequisite| Dependency::on(prerequisite.or_substitute(Some(&bean))))
            .collect();
        Self {
            pending,
            slot,
            body: None,
            _lease: lease,
            began: Instant::now(),
            _guard: caller.invocation.begin_creating(&bean),
            caller: if bean.instances.are_shared() {
                caller.without_tenant()
            } else {
                caller.clone()
            },
            bean,
        }
    }

    /// Returns `None` if there is nothing to do. A bean that is being created further down the stack is an early
    /// reference: it is wired, but cannot be called yet.
    async fn begin(Dependency { bean, prototype }: Dependency, caller: &Caller) -> Result<Option<Self>, Failure> {
        let lease = match prototype {
            Some(slot) => Some(Lease::of(slot, &bean, caller).await?),
            None if bean.started_at().is_some() || bean.is_closed() || caller.invocation.is_creating(&bean) => {
                return Ok(None);
            }
            None => Lease::shared(&bean, None, caller).await?,
        };
        let slot = lease.as_ref().map(|lease| lease.slot.clone());
        // Another invocation may have created the instance while this one waited.
        if slot.as_ref().is_some_and(|slot| slot.ready_instance().is_some()) {
            return Ok(None);
        }
        Ok(Some(Self::new(bean, slot, lease, caller)))
    }

    /// Returns the creation that a dependency needs on this stack. A shared bean starts in a task of the host's
    /// instead.
    async fn start_dependency(&self, dependency: Dependency) -> Result<Option<Self>, Failure> {
        let policy = self.bean.policy();
        if !dependency.bean.is_isolated_from(policy) {
            return Self::begin(dependency, &self.caller).await;
        }
        if dependency.bean.started_at().is_none() {
            dependency.bean.start_in_host(policy, &self.caller).await?;
        }
        Ok(None)
    }

    /// Instantiates the component, and queues the beans that it imports.
    async fn instantiate(&mut self) -> Result<(), Failure> {
        let bean = &self.bean;
        let Some(slot) = &self.slot else {
            self.body = Some(0);
            self.pending = bean
                .eager_dependencies()
                .into_iter()
                .rev()
                .map(Dependency::on)
                .collect();
            return Ok(());
        };
        let instance = BeanInstance::new(bean, &self.caller);
        instance.notify(Step::BeforeInstantiation).await?;
        let (body, factory_config) = choose_body(bean, &self.caller).await?;
        let config = bean.definition.config.with(factory_config.iter().chain(&slot.config));
        slot.put(instantiate(bean, slot, body, config.clone(), &self.caller).await?);
        if !bean.watchers().is_empty() {
            if !bean.has_had_instance.swap(true, Ordering::AcqRel) {
                instance.notify(Step::MergedDefinition).await?;
            }
            instance.notify(Step::AfterInstantiation).await?;
            slot.configure(instance.process_properties(config).await?);
        }
        self.body = Some(body);

        for (port, import) in bean.wiring().imports(body).iter().enumerate() {
            if import.is_lazy() {
                continue;
            }
            for provider in import.providers() {
                let provider = provider.or_substitute(Some(bean));
                self.pending.push(Dependency {
                    prototype: provider.is_prototype_for(bean).then(|| slot.prototype(port, &provider)),
                    bean: provider,
                });
            }
        }
        self.pending.reverse();
        Ok(())
    }

    async fn initialize(&self) -> Result<(), Failure> {
        if let Some((slot, body)) = self.slot.as_ref().zip(self.body) {
            self.run_init_callbacks(slot, body).await?;
        }
        self.bean.record_start(self.began);
        Ok(())
    }

    async fn run_init_callbacks(&self, slot: &Arc<Slot>, body: usize) -> Result<(), Failure> {
        let Self { bean, caller, .. } = self;
        let component = &bean.definition.bodies[body];
        let instance = BeanInstance::new(bean, caller);
        instance.notify(Step::BeforeInit).await?;
        for &function in &component.init {
            slot.run_callback(bean, body, function, caller).await?;
        }
        slot.mark_ready();
        instance.notify(Step::AfterInit).await?;
        // An instance that replaces a trapped one must be running too, if its phase has started.
        if bean.is_running.load(Ordering::Acquire)
            && let Some(start) = component.binary.world.exported_function(interfaces::PHASED, "start")
        {
            slot.run_callback(bean, body, start, caller).await?;
        }
        Ok(())
    }
}

async fn instantiate(
    bean: &Arc<Bean>,
    slot: &Arc<Slot>,
    body: usize,
    config: Arc<BeanConfig>,
    caller: &Caller,
) -> Result<Box<LiveInstance>, Failure> {
    let Some(program) = bean.program(body) else {
        return Err(Failure::refused(bean, "it has not been compiled and wired"));
    };
    let setup = InstanceConfig {
        bean: bean.definition.name.clone(),
        limits: bean.definition.settings.limits,
        usage: bean.usage.clone(),
        budget: bean.shared.memory.clone(),
        grants: bean.definition.grants.clone(),
        config,
        arguments: bean.shared.options.arguments.clone(),
    };
    let frame = Frame::new(bean, slot, body, None, caller);
    let failure = match until(frame.deadline(), Instance::new(program, &setup, frame.clone())).await {
        Some(Ok(instance)) => {
            return Ok(Box::new(LiveInstance {
                instance,
                body,
                is_ready: false,
            }));
        }
        Some(Err(error)) => Failure::of_instance(bean, error),
        None => frame.timeout_failure(frame.deadline()),
    };
    Err(failure
        .during(|| "while it was being instantiated".to_owned())
        .with_code("construct-failed"))
}

/// Asks a product's factory which of its `sources` to use, and with what configuration.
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
    let call = Call::of_export(&factory, interfaces::PRODUCT_FACTORY, "make", &arguments, caller)?;
    let Product { source, config } = call.made_under(bean.policy()).invoke().await?;
    let Some(body) = labels.iter().position(|label| *label == source) else {
        let reason = format!(
            "it chose `{source}` for `{}`, which is not among its `sources`",
            bean.name()
        );
        return Err(Failure::failed(&factory, reason)
            .in_function("make")
            .seen_under(bean.policy()));
    };
    Ok((body, config))
}
