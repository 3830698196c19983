//! Passes the calls of an introduced interface on to the bean that implements it.

use std::sync::{Arc, Weak};

use async_trait::async_trait;

use crate::context::instances::Slot;
use crate::context::planned::PlannedBean;
use crate::context::{Bean, Call, Failure, Interceptor, Reply};
use wasmboot_sandbox::FunctionId;

/// Answers one introduced function.
struct Delegation {
    delegate: Weak<Bean>,
    /// The delegate's own number for the function.
    function: Option<FunctionId>,
    /// The instance that the introducing bean owns, if the delegate is a prototype.
    slot: Option<Arc<Slot>>,
}

/// Has `delegate` answer the functions of the bean's export at index `port`.
pub(in crate::context) fn introduce(planned: &mut PlannedBean, port: usize, delegate: &Arc<Bean>) {
    let slot = delegate
        .is_prototype_for(&planned.bean)
        .then(|| Slot::of_bean(delegate, true));
    planned.wiring.delegates.extend(slot.clone());

    let world = &planned.bean.definition.world;
    for function in world.exported_functions().filter(|function| function.port == port) {
        let delegation = Delegation {
            delegate: Arc::downgrade(delegate),
            function: delegate.definition.world.counterpart(world, function),
            slot: slot.clone(),
        };
        planned.answers.insert(function, Arc::new(delegation));
    }
}

#[async_trait]
impl Interceptor for Delegation {
    async fn intercept(&self, mut call: Call) -> Result<Reply, Failure> {
        let Some((delegate, function)) = self.delegate.upgrade().zip(self.function) else {
            return Err(call.fail("the bean that answers for it has been closed"));
        };
        let arguments = std::mem::take(&mut call.arguments);
        let mut inner = Call::new(delegate, function, arguments, call.caller.clone()).made_under(call.bean.policy());
        inner.slot = self.slot.clone().filter(|slot| slot.is_of(&inner.bean));
        let values = inner.run().await?;
        Ok(call.reply_with(values))
    }
}
