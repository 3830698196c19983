use std::path::Path;

use serde_json::{Value, json};
use wasmboot::{Application, BeanDefinition, BeanPostProcessor, BoxError, Call, Treatment, async_trait};

/// Logs every call between beans.
struct CallLog;

#[async_trait]
impl BeanPostProcessor for CallLog {
    async fn treat(&self, _bean: &BeanDefinition) -> Result<Treatment, BoxError> {
        Ok(Treatment::default().wrap("*", |call: Call| async move {
            tracing::debug!("{}: {}", call.bean(), call.function());
            call.proceed().await
        }))
    }
}

pub async fn run(folder: &Path) -> Result<Value, wasmboot::Error> {
    let application = Application::builder(folder)
        .property("app.name", "embedded")
        .extend(|extensions| {
            extensions.bean_post_processor(CallLog);
            // Answers `add: func(a: s32, b: s32) -> s32`, which a bean imports.
            extensions.host_bean("adder", "add", |call: Call| async move {
                let sum: i64 = call.arguments()?.iter().filter_map(Value::as_i64).sum();
                call.reply(json!(sum))
            });
        })
        .start()
        .await?;
    let result = application.call("client", "scenario", &[json!("bare")]).await;
    application.close().await;
    result
}
