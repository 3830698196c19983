//! Answers a guest's imports of `wasmboot:context` and of `wasmboot:extension/invocation`.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::frame::Selected;
use super::observer::call_observed;
use super::{Access, Call, Failure, Frame, Reply, charge_json};
use crate::context::bean::{Import, Link, Links};
use crate::context::instances::Slot;
use crate::context::{HostCall, Locale, lock};
use crate::plan::interfaces;
use wasmboot_config::tenancy;
use wasmboot_sandbox::{Signature, Values};

/// The call that an interceptor is handling.
pub(in crate::context) struct Advised {
    /// Gone once arguments with resources have been passed on.
    pub call: Mutex<Option<Call>>,
    pub outcome: Mutex<Option<Result<Reply, Failure>>>,
    may_proceed: bool,
    proceeding: AtomicUsize,
}

impl Advised {
    pub fn new(call: Call, outcome: Option<Result<Reply, Failure>>, may_proceed: bool) -> Arc<Self> {
        Arc::new(Self {
            call: Mutex::new(Some(call)),
            outcome: Mutex::new(outcome),
            may_proceed,
            proceeding: AtomicUsize::new(0),
        })
    }

    pub fn is_proceeding(&self) -> bool {
        self.proceeding.load(Ordering::Relaxed) > 0
    }
}

/// What a function with a `result<_, string>` comes to.
type Answer = Result<Value, String>;

impl Frame {
    pub(super) async fn call_context(
        self: &Arc<Self>,
        interface: &'static str,
        name: &str,
        signature: &Signature,
        arguments: Values,
    ) -> Result<Values, Failure> {
        let fail = |reason: String| Failure::failed(&self.bean, reason);
        if let Some(host) = self.bean.shared.host_interfaces.get(interface) {
            let call = HostCall {
                interface,
                name,
                signature,
                arguments,
                caller: self.as_caller(),
            };
            return call_observed(&**host, call).await.map_err(fail);
        }
        // They are held as they came, and as JSON.
        let _charge = tenancy::charge_memory(2 * arguments.size()).map_err(|exceeded| fail(exceeded.to_string()))?;
        let arguments = Value::Array(
            arguments
                .to_json(&signature.params)
                .map_err(|error| fail(error.to_string()))?,
        );
        let answer = self.answer(interface, name, arguments).await.map_err(fail)?;
        Values::from_json(signature.results(), &[answer]).map_err(|error| fail(error.to_string()))
    }

    /// An error here is one that the function's type has no room for.
    async fn answer(self: &Arc<Self>, interface: &str, name: &str, arguments: Value) -> Answer {
        fn read<T: DeserializeOwned>(arguments: Value) -> Result<T, String> {
            serde_json::from_value(arguments).map_err(|error| error.to_string())
        }
        let result =
            |answer: Answer| answer.map_or_else(|error| json!({ "err": error }), |value| json!({ "ok": value }));
        let shared = &self.bean.shared;
        Ok(match (interface, name) {
            (interfaces::INFO, "bean-name") => json!(self.bean.name()),
            (interfaces::INFO, "context-id") => json!(shared.options.id),
            (interfaces::INFO, "tenant") => match &shared.tenancy {
                Some(own) => json!(own.name()),
                None => json!(self.caller.ask_for_visitor().as_ref().map(|visitor| &*visitor.name)),
            },
            (interfaces::INFO, "profiles") => json!(shared.options.profiles),
            (interfaces::INFO, "arguments") => json!(*shared.options.arguments),
            (interfaces::BEANS, "providers") => {
                let (import,): (String,) = read(arguments)?;
                let (_, import) = self.import_called(&import)?;
                let providers = import.wired().iter().filter_map(|link| link.provider.upgrade());
                providers.map(|provider| json!(provider.name())).collect()
            }
            (interfaces::BEANS, "select") => {
                let (import, bean, config): (String, Option<String>, _) = read(arguments)?;
                result(self.select(&import, bean.as_deref(), config).await)
            }
            (interfaces::EVENTS, "publish") => {
                let (name, payload): (String, String) = read(arguments)?;
                result(
                    shared
                        .events
                        .publish_from_bean(name, &payload, &self.as_caller())
                        .await
                        .map(|()| Value::Null),
                )
            }
            (interfaces::MESSAGES, "get") => {
                let (key, values, locale): (String, Vec<String>, Option<String>) = read(arguments)?;
                if locale.is_none() {
                    self.caller.note_access(&Access::Locale);
                }
                let of_request = self.caller.get::<Locale>().map(|locale| &*locale.0);
                let message = shared.messages().get(&key, &values, locale.as_deref().or(of_request));
                if let (Some(message), Some(tenancy)) = (&message, &shared.tenancy)
                    && message.len() as u64 > tenancy.bounds().value_size
                {
                    return Err("the message is larger than `tenants.limits.value-size`".to_owned());
                }
                json!(message)
            }
            (interfaces::INVOCATION, "arguments") => result(self.advised_arguments()),
            (interfaces::INVOCATION, "returned") => result(self.returned()),
            (interfaces::INVOCATION, "proceed") => result(self.proceed(read::<(_,)>(arguments)?.0).await),
            _ => return Err(format!("{interface} has no function `{name}`")),
        })
    }

    fn import_called(&self, typed: &str) -> Result<(usize, &Import), String> {
        let mut imports = self.imports().enumerate();
        let found =
            imports.find(|(_, (port, import))| matches!(import, Import::Beans { .. }) && port.name.is_called(typed));
        found
            .map(|(port, (_, import))| (port, import))
            .ok_or_else(|| format!("it imports no `{typed}` from other beans"))
    }

    async fn select(self: &Arc<Self>, import: &str, name: Option<&str>, config: Vec<(String, String)>) -> Answer {
        let (port, Import::Beans { links, .. }) = self.import_called(import)? else {
            return Err(format!("`{import}` is not provided by beans"));
        };
        let link = match name {
            Some(name) => links
                .iter()
                .position(|link| !std::ptr::eq(link.provider.as_ptr(), &*self.bean) && is_called(link, name, links)),
            None => (!links.wired.is_empty()).then_some(0),
        };
        let found = link.and_then(|link| Some((link, links[link].provider.upgrade()?)));
        let (link, provider) = found.ok_or_else(|| match name {
            Some(name) => format!("`{name}` is not among the beans that may provide `{import}`"),
            None => format!("`{import}` is not wired to any bean"),
        })?;
        let provider = provider.substitute_for(Some(&self.bean)).unwrap_or(provider);
        let is_prototype = provider.is_prototype();
        if !is_prototype && !config.is_empty() {
            return Err(format!(
                "`{}` is no prototype, so it takes no configuration here",
                provider.name()
            ));
        }
        let caller = self.as_caller();
        let earlier = lock(self.selected.get_or_init(Default::default))
            .extract_if(.., |selected| selected.port == port)
            .next();
        if let Some(slot) = earlier.and_then(|earlier| earlier.prototype) {
            slot.end_early(&caller).await;
        }
        let prototype = is_prototype.then(|| Slot::owned_by(&caller, &provider, config));
        let prototype = prototype.transpose().map_err(|failure| failure.to_string())?;
        if let Some(slot) = &prototype
            && let Err(failure) = slot.fill(&provider, &caller).await
        {
            slot.disown(&caller);
            return Err(failure.to_string());
        }
        lock(self.selected.get_or_init(Default::default)).push(Selected { port, link, prototype });
        Ok(Value::Null)
    }

    fn advised(&self) -> Result<&Advised, String> {
        self.advised
            .as_deref()
            .ok_or_else(|| "no call is being intercepted".to_owned())
    }

    fn advised_arguments(&self) -> Answer {
        let call = lock(&self.advised()?.call);
        let arguments = call
            .as_ref()
            .ok_or(PASSED_ON)?
            .arguments()
            .map_err(|failure| failure.to_string())?;
        Ok(json!(Value::Array(arguments).to_string()))
    }

    fn returned(&self) -> Answer {
        match lock(&self.advised()?.outcome)
            .as_ref()
            .ok_or("the call has not proceeded")?
        {
            Ok(reply) => Ok(json!(
                reply.result().map_err(|failure| failure.to_string())?.to_string()
            )),
            Err(failure) => Err(failure.to_string()),
        }
    }

    async fn proceed(self: &Arc<Self>, arguments: Option<String>) -> Answer {
        let advised = Some(self.advised()?)
            .filter(|advised| advised.may_proceed)
            .ok_or("only `around` advice can proceed")?;
        let mut call = {
            let mut kept = lock(&advised.call);
            kept.as_ref()
                .and_then(Call::try_clone)
                .or_else(|| kept.take())
                .ok_or(PASSED_ON)?
        };
        if let Some(text) = arguments {
            let _charge = charge_json(&text)?;
            let values: Vec<Value> =
                serde_json::from_str(&text).map_err(|error| format!("the arguments are not a JSON array: {error}"))?;
            call.set_arguments(&values).map_err(|failure| failure.to_string())?;
        }
        call.caller = self.as_caller();
        advised.proceeding.fetch_add(1, Ordering::Relaxed);
        let outcome = call.proceed().await;
        advised.proceeding.fetch_sub(1, Ordering::Relaxed);
        let answer = outcome.as_ref().map(|_| Value::Null).map_err(Failure::to_string);
        *lock(&advised.outcome) = Some(outcome);
        answer
    }
}

const PASSED_ON: &str = "the arguments hold resources, and have been passed on";

/// By name or alias. `&name` is the factory of `name`, if that is a provider too.
fn is_called(link: &Link, name: &str, all: &Links) -> bool {
    let is_named = |link: &Link, name: &str| {
        link.provider
            .upgrade()
            .is_some_and(|bean| bean.definition.is_called(name))
    };
    match name.strip_prefix('&') {
        None => is_named(link, name),
        Some(product) => {
            let product = all
                .iter()
                .find(|link| is_named(link, product))
                .and_then(|link| link.provider.upgrade());
            product
                .and_then(|product| product.factory())
                .is_some_and(|factory| is_named(link, factory.name()))
        }
    }
}
