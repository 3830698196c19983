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

#[derive(Debug, thiserror::Error)]
#[error("the context of an extension is closed")]
struct ExtensionClosed;

impl Guest {
    pub fn new(bean: &Arc<Bean>) -> Self {
        Self(Arc::downgrade(bean))
    }

    fn bean(&self) -> Result<Arc<Bean>, ExtensionClosed> {
        self.0.upgrade().ok_or(ExtensionClosed)
    }

    /// Calls the extension during the refresh, as an invocation of its own.
    async fn call<T: DeserializeOwned>(&self, interface: &str, name: &str, arguments: &[Value]) -> Result<T, BoxError> {
        let caller = Caller::default();
        let call = Call::of_export(&self.bean()?, interface, name, arguments, &caller)?;
        let result = call.invoke::<Value>().await;
        caller.finish().await;
        let result = result.map_err(|failure| Problem::from(failure.with_code("extension-failed")))?;
        Ok(serde_json::from_value(result)?)
    }

    /// Calls a bean post-processor within the invocation that creates or destroys an instance.
    async fn call_for_instance<T: DeserializeOwned>(
        &self,
        name: &str,
        instance: &BeanInstance<'_>,
        argument: Value,
    ) -> Result<T, BoxError> {
        let arguments = [json!(instance.bean()), argument];
        let interface = interfaces::BEAN_POST_PROCESSOR;
        let call = Call::of_export(&self.bean()?, interface, name, &arguments, instance.caller)?;
        Ok(call.invoke().await?)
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
            .call(interfaces::ENVIRONMENT_POST_PROCESSOR, "process-environment", &[])
            .await?;
        let bean = self.bean()?;
        for Added { name, rank, properties } in added {
            let name = format!("{name}, from `{}`", bean.name());
            let mut source = Source::from_pairs(&name, Kind::Inline, properties, bean.policy())?;
            source.supplier = Some(bean.definition.reach.clone());
            source.check_reserved_tables(bean.name())?;
            environment.add(rank, source);
        }
        environment.collect_secrets();
        Ok(())
    }

    /// Answers the calls of the beans that have this one as their `factory`.
    pub fn into_factory(self) -> Arc<dyn Interceptor> {
        Arc::new(move |call: Call| {
            let factory = self.bean();
            async move {
                let factory = factory.map_err(|closed| call.fail(closed.to_string()))?;
                let arguments = [call.describe(), json!(Value::Array(call.arguments()?).to_string())];
                let answer = Call::of_export(&factory, interfaces::FACTORY, "answer", &arguments, &call.caller)?;
                let result: String = answer.made_under(call.bean.policy()).invoke().await?;
                parse_reply(&factory, &call.bean, call.function, &result)
            }
        })
    }
}

/// Reads the JSON that an extension has returned as the result of a bean's function. If it does not fit, that is the
/// extension's failure.
pub(super) fn parse_reply(
    extension: &Bean,
    bean: &Arc<Bean>,
    function: FunctionId,
    text: &str,
) -> Result<Reply, Failure> {
    let fail = |reason: String| Failure::failed(extension, reason).seen_under(bean.policy());
    let _charge = charge_json(text, bean.policy()).map_err(|exceeded| fail(exceeded.to_string()))?;
    let result = match bean.signature(function).result {
        Some(_) => serde_json::from_str(text),
        None => Ok(Value::Null),
    };
    let result = result.map_err(|error| fail(format!("its result for `{}` is not JSON: {error}", bean.name())))?;
    Reply::from_json(bean, function, result).map_err(|failure| fail(format!("its result is wrong, so {failure}")))
}

#[async_trait]
impl RegistryPostProcessor for Guest {
    fn order(&self) -> Order {
        self.own_order()
    }

    async fn process_registry(&self, definitions: &mut Definitions) -> Result<(), BoxError> {
        let interface = interfaces::REGISTRY_POST_PROCESSOR;
        definitions.changes = self
            .call(interface, "process-registry", &[json!(definitions.beans)])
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
        let interface = interfaces::DEFINITION_POST_PROCESSOR;
        let edits: Vec<Edit> = self
            .call(interface, "process-definitions", &[json!(definitions.beans)])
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
        self.call(interfaces::CONDITION, "judge", &[json!(bean), json!(others)])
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
        let interface = interfaces::BEAN_POST_PROCESSOR;
        let wanted: Wanted = self.call(interface, "treat", &[json!(bean)]).await?;
        let processor = self.bean()?;
        if !wanted.wrap.is_empty() && !processor.definition.exports(interfaces::INTERCEPTOR) {
            let interceptor = interfaces::INTERCEPTOR;
            return Err(format!("it wraps `{}`, but does not export {interceptor}", bean.name).into());
        }
        let mut treatment = Treatment {
            watches: wanted.watch,
            substitute: wanted.replace_with,
            wraps: Vec::new(),
        };
        for functions in &wanted.wrap {
            treatment = treatment.wrap(functions, GuestAdvice::interceptor(&processor));
        }
        Ok(treatment)
    }

    async fn on_step(&self, instance: &BeanInstance<'_>, step: Step) -> Result<(), BoxError> {
        self.call_for_instance("on-step", instance, json!(step)).await
    }

    async fn properties(
        &self,
        instance: &BeanInstance<'_>,
        config: &[(String, String)],
    ) -> Result<Vec<(String, String)>, BoxError> {
        self.call_for_instance("properties", instance, json!(config)).await
    }
}
