//! Passes the calls of an introduced interface on to the bean that implements it.

use std::sync::Arc;

use crate::context::bean::Wiring;
use crate::context::instances::Slot;
use crate::context::{Bean, Call};
use crate::plan::Definition;

pub(in crate::context) fn introduce(wiring: &mut Wiring, definition: &Definition, port: usize, delegate: &Arc<Bean>) {
    let slot = delegate.is_prototype().then(|| Slot::for_a_bean(delegate));
    wiring.delegates.extend(slot.clone());

    for function in definition
        .world
        .exported_functions()
        .filter(|function| function.port == port)
    {
        let (theirs, delegate, slot) = (
            delegate.definition.world.counterpart(&definition.world, function),
            Arc::downgrade(delegate),
            slot.clone(),
        );
        let answer = move |mut call: Call| {
            let inner = delegate.upgrade().zip(theirs).map(|(delegate, theirs)| {
                let mut inner = Call::new(
                    delegate,
                    theirs,
                    std::mem::take(&mut call.arguments),
                    call.caller.clone(),
                );
                inner.slot = slot.clone().filter(|slot| slot.is_of(&inner.bean));
                inner
            });
            async move {
                let inner = inner.ok_or_else(|| call.fail("the bean that answers for it has been closed"))?;
                let values = inner.run().await?;
                Ok(call.reply_with(values))
            }
        };
        wiring.answers.insert(function, Arc::new(answer));
    }
}
