//! The actor as each kind of extension. Its configuration says what it returns.

use crate::exports::wasmboot::extension::{
    bean_post_processor as beans, condition, definition_post_processor as definitions,
    environment_post_processor as environment, factory, interceptor, product_factory,
    registry_post_processor as registry,
};
use crate::wasmboot::extension::types::{Call, Definition, Pairs};
use crate::{Actor, called, config, list, pairs};

impl environment::Guest for Actor {
    fn process_environment() -> Result<Vec<environment::Source>, String> {
        called("process-environment", "")?;
        let source = |(key, rank): (&str, _)| {
            let name = key.to_owned();
            let properties = pairs(&config(key)?);
            Some(environment::Source { name, rank, properties })
        };
        let ranks = [
            ("weak", environment::Rank::Defaults),
            ("strong", environment::Rank::Overrides),
        ];
        Ok(ranks.into_iter().filter_map(source).collect())
    }
}

impl registry::Guest for Actor {
    fn process_registry(_: Vec<Definition>) -> Result<Vec<registry::Change>, String> {
        called("process-registry", "")?;
        let additions = list("add").into_iter().map(|text| {
            let words: Vec<&str> = text.split(' ').collect();
            let name = words[0].to_owned();
            let parent = words[1].to_owned();
            registry::Change::Add(registry::Addition {
                name,
                parent,
                settings: pairs(&text),
            })
        });
        Ok(additions
            .chain(list("remove").into_iter().map(registry::Change::Remove))
            .collect())
    }
}

impl definitions::Guest for Actor {
    fn process_definitions(_: Vec<Definition>) -> Result<Vec<definitions::Edit>, String> {
        called("process-factory", "")?;
        let edits = list("edit").into_iter().map(|text| {
            let bean = text.split(' ').next().unwrap().to_owned();
            let (key, value) = pairs(&text).remove(0);
            definitions::Edit { bean, key, value }
        });
        Ok(edits.collect())
    }
}

/// Without `hooks`, all are announced.
fn hook(name: &str, bean: &str) -> Result<(), String> {
    let hooks = list("hooks");
    if hooks.is_empty() || hooks.iter().any(|hook| hook == name) {
        called(name, bean)?;
    }
    Ok(())
}

impl beans::Guest for Actor {
    fn treat(bean: Definition) -> Result<beans::Treatment, String> {
        let is_marked = bean.annotations.iter().any(|(key, _)| key == "watched");
        Ok(beans::Treatment {
            watch: is_marked || list("watch").contains(&bean.name),
            replace_with: config(&format!("replace.{}", bean.name)),
            wrap: config(&format!("wrap.{}", bean.name)).into_iter().collect(),
        })
    }

    fn on_step(bean: String, step: beans::Step) -> Result<(), String> {
        let name = match step {
            beans::Step::BeforeInstantiation => "before-instantiation",
            beans::Step::MergedDefinition => "merged-definition",
            beans::Step::AfterInstantiation => "after-instantiation",
            beans::Step::BeforeInit => "before-init",
            beans::Step::AfterInit => "after-init",
            beans::Step::BeforeDestruction => "before-destruction",
        };
        hook(name, &bean)
    }

    fn properties(bean: String, _: Pairs) -> Result<Pairs, String> {
        hook("properties", &bean)?;
        Ok(pairs(&config("set").unwrap_or_default()))
    }
}

impl interceptor::Guest for Actor {
    fn intercept(call: Call) -> Result<Option<String>, String> {
        let result = called(
            "intercept",
            &format!("{} {} {:?}", call.bean, call.function, call.annotations),
        )?;
        Ok(Some(result).filter(|result| !result.is_empty()))
    }
}

impl condition::Guest for Actor {
    fn judge(bean: Definition, others: Vec<Definition>) -> Result<condition::Verdict, String> {
        called("judge", &bean.name)?;
        Ok(condition::Verdict {
            holds: list("accept").contains(&bean.name),
            reason: format!("it looked at {} others", others.len()),
        })
    }
}

impl factory::Guest for Actor {
    fn answer(call: Call, arguments: String) -> Result<String, String> {
        called(
            "answer",
            &format!("{} {} {arguments} {:?}", call.bean, call.function, call.annotations),
        )
    }
}

impl product_factory::Guest for Actor {
    fn make(bean: String, sources: Vec<String>) -> Result<product_factory::Product, String> {
        let chosen = Some(called("make-product", &bean)?).filter(|source| !source.is_empty());
        Ok(product_factory::Product {
            source: chosen.unwrap_or_else(|| sources[0].clone()),
            config: pairs(&config("set").unwrap_or_default()),
        })
    }
}
