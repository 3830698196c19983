//! A bean as an extension: each host trait, answered through the bean's `wasmboot:extension` export.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::guest_advice::GuestAdvice;
use super::{
    BeanInstance, BeanPostProcessor, Condition, DefinitionPostProcessor, RegistryPostProcessor, Step, Treatment,
};
use crate::context::calls::charge_json;
use crate::context::{Bean, Call, Caller, Failure, Interceptor, Reply};
use crate::plan::{BeanDefinition, Change, Definitions, Verdict, interfaces};
use wasmboot_config::diagnostics::{BoxError, Problem};
use wasmboot_config::environment::{Environment, Kind, Order, Rank, Source};
use wasmboot_sandbox::FunctionId;

/// It holds its bean weakly, since the beans that it wraps hold it.
#[derive(Clone)]
pub(in crate::context) struct Guest(Weak<Bean>);

impl Guest {
    pub fn new(bean: &Arc<Bean>) -> Self {
        Self(Arc::downgrade(bean))
    }

    fn bean(&self) -> Result<Arc<Bean>, &'static str> {
        self.0.upgrade().ok_or("the context of an extension is closed")
    }

    /// A call during the refresh, as an invocation of its own.
    async fn ask<T: DeserializeOwned>(&self, interface: &str, name: &str, arguments: &[Value]) -> Result<T, BoxError> {
        let (bean, caller) = (self.bean()?, Caller::default());
        let answer = Call::standard(&bean, interface, name, arguments, &caller)?
            .ask::<Value>()
            .await;
        caller.finish().await;
        let answer = answer.map_err(|failure| Problem::from(failure.coded("extension-failed")))?;
        Ok(serde_json::from_value(answer)?)
    }

    fn own_order(&self) -> Order {
        self.0.upgrade().map_or(Order::Last, |bean| bean.definition.order())
    }

    /// Its sources count as supplied by a bean, so wasmboot's own settings never see them.
    pub async fn process_environment(&self, environment: &mut Environment) -> Result<(), BoxError> {
        #[derive(Deserialize)]
        struct Added {
            name: String,
            rank: Rank,
            properties: Vec<(String, String)>,
        }
        let added: Vec<Added> = self
            .ask(interfaces::ENVIRONMENT_POST_PROCESSOR, "process-environment", &[])
            .await?;
        let bean = self.bean()?;
        for Added { name, rank, properties } in added {
            let mut source = Source::of_pairs(&format!("{name}, from `{}`", bean.name()), Kind::Inline, properties)?;
            source.supplier = Some(bean.definition.reach.clone());
            source.refuse_own_tables(bean.name())?;
            environment.add(rank, source);
        }
        environment.learn_secrets();
        Ok(())
    }

    /// Answers the calls of the beans that have this one as their `factory`.
    pub fn into_factory(self) -> Arc<dyn Interceptor> {
        Arc::new(move |call: Call| {
            let factory = self.bean();
            async move {
                let factory = factory.map_err(|reason| call.fail(reason))?;
                let arguments = [call.describe(), json!(Value::Array(call.arguments()?).to_string())];
                let text: String = Call::standard(&factory, interfaces::FACTORY, "answer", &arguments, &call.caller)?
                    .ask()
                    .await?;
                reply(&factory, &call.bean, call.function, &text)
            }
        })
    }
}

/// The reply that an extension gave as JSON. If it does not fit, that is the extension's failure.
pub(super) fn reply(extension: &Bean, bean: &Arc<Bean>, function: FunctionId, text: &str) -> Result<Reply, Failure> {
    let _charge = charge_json(text).map_err(|reason| Failure::failed(extension, reason))?;
    let has_result = bean.signature(function).result.is_some();
    let result = if has_result {
        serde_json::from_str(text)
    } else {
        Ok(Value::Null)
    };
    let result = result.map_err(|error| {
        Failure::failed(
            extension,
            format!("its result for `{}` is not JSON: {error}", bean.name()),
        )
    })?;
    Reply::of_json(bean, function, result)
        .map_err(|failure| Failure::failed(extension, format!("its result is wrong, so {failure}")))
}

#[async_trait]
impl RegistryPostProcessor for Guest {
    fn order(&self) -> Order {
        self.own_order()
    }

    async fn process_registry(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        definitions.changes = self
            .ask(
                interfaces::REGISTRY_POST_PROCESSOR,
                "process-registry",
                &[json!(definitions.beans)],
            )
            .await?;
        Ok(())
    }
}

#[async_trait]
impl DefinitionPostProcessor for Guest {
    fn order(&self) -> Order {
        self.own_order()
    }

    async fn process_definitions(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        #[derive(Deserialize)]
        struct Edit {
            bean: String,
            key: String,
            value: String,
        }
        let edits: Vec<Edit> = self
            .ask(
                interfaces::DEFINITION_POST_PROCESSOR,
                "process-definitions",
                &[json!(definitions.beans)],
            )
            .await?;
        definitions.changes = edits
            .into_iter()
            .map(|Edit { bean, key, value }| Change::Set { bean, key, value })
            .collect();
        Ok(())
    }
}

#[async_trait]
impl Condition for Guest {
    async fn judge(&self, bean: &BeanDefinition, others: &[BeanDefinition]) -> Result<Verdict, BoxError> {
        self.ask(interfaces::CONDITION, "judge", &[json!(bean), json!(others)])
            .await
    }
}

#[async_trait]
impl BeanPostProcessor for Guest {
    fn order(&self) -> Order {
        self.own_order()
    }

    async fn treat(&self, bean: &BeanDefinition) -> Result<Treatment, BoxError> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Wanted {
            watch: bool,
            replace_with: Option<String>,
            wrap: Vec<String>,
        }
        let wanted: Wanted = self
            .ask(interfaces::BEAN_POST_PROCESSOR, "treat", &[json!(bean)])
            .await?;
        if !wanted.wrap.is_empty() && !self.bean()?.definition.exports(interfaces::INTERCEPTOR) {
            return Err(format!(
                "it wraps `{}`, but does not export {}",
                bean.name,
                interfaces::INTERCEPTOR
            )
            .into());
        }
        let interceptor = GuestAdvice::interceptor(&self.bean()?);
        let treatment = Treatment {
            watches: wanted.watch,
            substitute: wanted.replace_with,
            wraps: Vec::new(),
        };
        Ok(wanted.wrap.iter().fold(treatment, |treatment, functions| {
            treatment.wrap(functions, interceptor.clone())
        }))
    }

    async fn on_step(&self, instance: &BeanInstance<'_>, step: Step) -> Result<(), BoxError> {
        let arguments = [json!(instance.bean()), json!(step)];
        Ok(Call::standard(
            &self.bean()?,
            interfaces::BEAN_POST_PROCESSOR,
            "on-step",
            &arguments,
            instance.caller,
        )?
        .ask()
        .await?)
    }

    async fn properties(
        &self,
        instance: &BeanInstance<'_>,
        config: &[(String, String)],
    ) -> Result<Vec<(String, String)>, BoxError> {
        let arguments = [json!(instance.bean()), json!(config)];
        Ok(Call::standard(
            &self.bean()?,
            interfaces::BEAN_POST_PROCESSOR,
            "properties",
            &arguments,
            instance.caller,
        )?
        .ask()
        .await?)
    }
}
