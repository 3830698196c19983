//! Asks the bean post-processors about a planned bean, and applies what they decide.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Advice, BeanPostProcessor, Treatment};
use crate::context::planned::PlannedBean;
use crate::context::wired::Substitute;
use crate::context::{Bean, Context};
use crate::plan::{BeanDefinition, first_difference};
use wasmboot_config::diagnostics::Problem;

/// A bean post-processor, with the words that name it in a message.
pub(in crate::context) struct NamedProcessor {
    pub name: String,
    pub processor: Arc<dyn BeanPostProcessor>,
}

/// Why a bean cannot stand in for another. The text continues "… replaces `a` with `b`, ".
#[derive(Debug, thiserror::Error)]
enum SubstituteError {
    #[error("and there is no other bean of that name")]
    NoSuchBean,
    #[error("which lacks `{0}`")]
    MissingFunction(String),
    #[error("whose `{function}` has another type: {difference}")]
    TypeMismatch { function: String, difference: String },
}

impl PlannedBean {
    /// `processors` must be in their order.
    pub(in crate::context) async fn post_process(
        &mut self,
        context: &Context,
        processors: &[NamedProcessor],
    ) -> Result<(), Problem> {
        if processors.is_empty() {
            return Ok(());
        }
        let definition = BeanDefinition::of(&self.bean.definition, true);
        for named in processors {
            let treatment = named.processor.treat(&definition).await;
            let treatment = treatment.map_err(|error| Problem::from_extension_error(&named.name, error))?;
            self.apply(treatment, named, context)?;
        }
        Ok(())
    }

    fn apply(&mut self, treatment: Treatment, named: &NamedProcessor, context: &Context) -> Result<(), Problem> {
        let bean = self.bean.clone();
        let invalid = |action: String| {
            Problem::error("bad-definition", format!("{} {action}", named.name))
                .at(&bean.definition.place)
                .fix("correct the post-processor, or take it out")
        };
        if treatment.watches {
            self.watchers.push(named.processor.clone());
        }
        for (pattern, interceptor) in treatment.wraps {
            let functions = bean.definition.world.select(&pattern);
            if functions.is_empty() && pattern != "*" {
                let name = bean.name();
                return Err(invalid(format!(
                    "wraps `{pattern}` of `{name}`, which has no such function"
                )));
            }
            let advice = Advice {
                order: named.processor.order(),
                name: named.name.clone(),
                action: super::Action::Intercept(interceptor),
            };
            for function in functions {
                self.advise(function, advice.clone());
            }
        }
        // The first post-processor that replaces the bean wins.
        if let Some(name) = treatment.substitute
            && self.substitute.is_none()
        {
            let substitute = find_substitute(context, &bean, &name)
                .map_err(|error| invalid(format!("replaces `{}` with `{name}`, {error}", bean.name())))?;
            self.substitute = Some(substitute);
        }
        Ok(())
    }
}

/// The substitute must have each of the bean's functions, with the same type.
fn find_substitute(context: &Context, bean: &Arc<Bean>, name: &str) -> Result<Substitute, SubstituteError> {
    let substitute = context.bean(name).filter(|other| !Arc::ptr_eq(other, bean));
    let substitute = substitute.ok_or(SubstituteError::NoSuchBean)?;
    let world = &bean.definition.world;
    let mut functions = HashMap::new();
    for function in world.select("*") {
        let Some(counterpart) = substitute.definition.world.counterpart(world, function) else {
            return Err(SubstituteError::MissingFunction(world.label(function)));
        };
        if let Some(difference) = first_difference(bean.signature(function), substitute.signature(counterpart)) {
            return Err(SubstituteError::TypeMismatch {
                function: world.label(function),
                difference: difference.to_string(),
            });
        }
        functions.insert(function, counterpart);
    }
    Ok(Substitute {
        bean: Arc::downgrade(&substitute),
        functions,
    })
}
