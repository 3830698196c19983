//! `schedule`: calls a function by the clock, from the end of the refresh on.
//!
//! A function's scheduled calls never overlap: one that falls due during the previous one is skipped. With Redis or
//! PostgreSQL, only one of the replicas makes each call.

mod claims;
mod cron;
#[cfg(test)]
mod fuzz;
mod redis;
mod runner;
mod scheduler;
mod settings;
mod task;
mod trigger;

use std::sync::Arc;

use async_trait::async_trait;
use tokio::time::Instant;

pub use claims::{ClaimStore, Job, LEASE};
pub use scheduler::{NextRuns, Scheduler};

use crate::redis::Redis;
use settings::ScheduleFunctionSettings;
use task::ScheduledTask;
use wasmboot_core::context::{Context, Function};
use wasmboot_core::starter::{BeanDetail, Description, Planning, Setup, Starter};

#[async_trait]
impl Starter for Scheduler {
    const NAME: &'static str = "scheduling";
    /// It stops before the asynchronous calls, which scheduled calls may make.
    const PHASE: i32 = 20;

    type Settings = ();
    type BeanSettings = ();
    type FunctionSettings = ScheduleFunctionSettings;

    fn new(_: &(), setup: &mut Setup<'_>) -> Option<Arc<Self>> {
        let claims = match setup.service::<Redis>() {
            Some(redis) => Some(redis as Arc<dyn ClaimStore>),
            None => setup.service::<dyn ClaimStore>(),
        };
        Some(Arc::new(Self::create(claims, setup.service::<NextRuns>())))
    }

    fn plan(self: &Arc<Self>, plan: &mut Planning<'_, Self>) {
        for function in plan.functions() {
            let Some(schedule) = function.settings.schedule() else {
                continue;
            };
            let needs_claims = !schedule.0.each_replica && !plan.context.is_for_a_call();
            let claims = self.claims.clone().filter(|_| needs_claims);
            if let Some(claims) = &claims {
                claims.prepare();
            }
            let task = ScheduledTask::new(function, &schedule.0, plan.context.id(), claims);
            if let Some(task) = plan.ok_or_report(function.bean, task.map_err(|problem| problem.at(&schedule.place))) {
                self.add(task);
                plan.keep_running();
            }
        }
    }

    fn start(self: &Arc<Self>, context: &Context) {
        if !context.is_for_a_call() {
            self.start_tasks(context);
        }
    }

    async fn stop(&self, deadline: Option<Instant>) {
        Scheduler::stop_tasks(self, deadline).await;
    }

    fn describe(&self, context: &Context, description: &mut Description) {
        for bean in context.beans() {
            let mut items = Vec::new();
            for function in Function::<ScheduleFunctionSettings>::of_bean(bean) {
                if let Some(schedule) = function.settings.schedule() {
                    items.push(format!("{} {}", function.name(), schedule.0));
                }
            }
            description.bean_details.push(BeanDetail {
                bean: bean.name().to_owned(),
                key: "schedules",
                label: "runs",
                items,
            });
        }
    }
}
