//! Asks the bean post-processors about a bean, and fixes what they decide.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Advice, BeanPostProcessor};
use crate::context::bean::Treated;
use crate::context::{Bean, Context};
use crate::plan::{BeanDefinition, first_difference};
use wasmboot_config::diagnostics::Problem;
use wasmboot_sandbox::FunctionId;

/// `processors` are in their order, each with the words that name it.
pub(in crate::context) async fn treat(
    context: &Context,
    bean: &Arc<Bean>,
    processors: &[(String, Arc<dyn BeanPostProcessor>)],
) -> Result<(), Problem> {
    let mut treated = Treated::default();
    let described = (!processors.is_empty()).then(|| BeanDefinition::of(&bean.definition, true));
    for ((who, processor), described) in processors.iter().zip(described.iter().cycle()) {
        let treatment = processor
            .treat(described)
            .await
            .map_err(|error| Problem::of_extension(who, error))?;
        let bad = |what: String| {
            Problem::error("bad-definition", format!("{who} {what}"))
                .at(&bean.definition.place)
                .fix("mend the post-processor, or take it out")
        };
        if treatment.watches {
            treated.watchers.push(processor.clone());
        }
        for (typed, interceptor) in treatment.wraps {
            let functions = bean.definition.world.select(&typed);
            if functions.is_empty() && typed != "*" {
                return Err(bad(format!(
                    "wraps `{typed}` of `{}`, which has no such function",
                    bean.name()
                )));
            }
            for function in functions {
                let chain = treated
                    .chains
                    .entry(function)
                    .or_insert_with(|| bean.chain(function).to_vec());
                chain.push(Advice {
                    order: processor.order(),
                    name: who.clone(),
                    interceptor: interceptor.clone(),
                });
                chain.sort_by_key(|advice| advice.order);
            }
        }
        if let Some(name) = treatment.substitute.filter(|_| treated.substitute.is_none()) {
            let replaces = |but: String| bad(format!("replaces `{}` with `{name}`, {but}", bean.name()));
            let substitute = context.bean(&name).filter(|other| !Arc::ptr_eq(other, bean));
            let substitute =
                substitute.ok_or_else(|| replaces("and there is no other bean of that name".to_owned()))?;
            treated.substitute = Some((
                Arc::downgrade(&substitute),
                same_functions(bean, &substitute).map_err(replaces)?,
            ));
        }
    }
    _ = bean.treated.set(treated);
    Ok(())
}

fn same_functions(bean: &Bean, substitute: &Bean) -> Result<HashMap<FunctionId, FunctionId>, String> {
    let world = &bean.definition.world;
    let same = |function: FunctionId| {
        let (signature, label) = (bean.signature(function), world.label(function));
        let other = substitute.definition.world.counterpart(world, function);
        let other = other.ok_or_else(|| format!("which lacks `{label}`"))?;
        match first_difference(signature, substitute.signature(other)) {
            Some(difference) => Err(format!("whose `{label}` has another type: {difference}")),
            None => Ok((function, other)),
        }
    };
    world.select("*").into_iter().map(same).collect()
}
