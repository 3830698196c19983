use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};
use wasmboot::starter::{HealthIndicator, HostCall, HostInterface, Planning, Setup, Starter, Values};
use wasmboot::{BoxError, Call, async_trait};

/// Refuses calls once they have cost `app.budget.total` together.
pub struct Budget(AtomicU32);

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Settings {
    total: u32,
}

#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct FunctionSettings {
    cost: Option<u32>,
}

impl Starter for Budget {
    const NAME: &str = "budget";
    const TABLE: &str = "app.budget";
    type Settings = Settings;
    type BeanSettings = ();
    type FunctionSettings = FunctionSettings;

    fn new(settings: &Settings, setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let budget = Arc::new(Self(AtomicU32::new(settings.total)));
        setup.host_interface("example:budget/account@1.0.0", budget.clone());
        Some(budget)
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        plan.health_check("budget", self.clone());
        for function in plan.functions() {
            let Some(cost) = function.settings.cost else { continue };
            let budget = self.clone();
            let advice = move |call: Call| {
                let pay = |left: u32| left.checked_sub(cost);
                let paid = budget.0.try_update(Ordering::Relaxed, Ordering::Relaxed, pay);
                async move {
                    paid.map_err(|_| call.fail("the budget is spent"))?;
                    call.proceed().await
                }
            };
            plan.advise(function, 150, format!("cost {cost}"), Arc::new(advice));
        }
    }
}

/// Implements `remaining: func() -> u32`.
#[async_trait]
impl HostInterface for Budget {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, BoxError> {
        Ok(call.reply(json!(self.0.load(Ordering::Relaxed)))?)
    }
}

#[async_trait]
impl HealthIndicator for Budget {
    async fn check(&self) -> Result<Map<String, Value>, BoxError> {
        match self.0.load(Ordering::Relaxed) {
            0 => Err("the budget is spent".into()),
            _ => Ok(Map::new()),
        }
    }
}
