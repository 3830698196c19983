//! `timed` and `logged`: a line in the log for each call.

use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;

use wasmboot_config::diagnostics::{MASK, is_secret_key};
use wasmboot_core::context::{Call, Failure, Interceptor, Position, Reply, Round, Service};
use wasmboot_sandbox::{Shape, Type, ValueRef};

/// Of a call's arguments, and of its result.
const MOST_CHARACTERS: usize = 500;

pub struct CallLogs;

struct Timed(Duration);

struct Logged {
    parameters: Shape,
    result: Option<Shape>,
    /// The function's name says that it gives a secret, as `make-token` does.
    hides_result: bool,
}

impl Service for CallLogs {
    fn plan(&self, round: &mut Round<'_>) {
        for function in round.functions() {
            if let Some(settings) = &function.settings.timed {
                round.advise(
                    function.bean,
                    function.id,
                    Position::Log,
                    "timed".to_owned(),
                    Arc::new(Timed(settings.0.over.0)),
                );
            }
            if function.settings.logged == Some(true) {
                let signature = function.signature();
                let parameters = Type::Record(
                    signature
                        .names
                        .iter()
                        .cloned()
                        .zip(signature.params.iter().cloned())
                        .collect(),
                );
                let logged = Logged {
                    parameters: Shape::of(&parameters),
                    result: signature.result.as_ref().map(Shape::of),
                    hides_result: is_secret_key(function.name()),
                };
                round.advise(
                    function.bean,
                    function.id,
                    Position::Log,
                    "logged".to_owned(),
                    Arc::new(logged),
                );
            }
        }
    }
}

#[async_trait]
impl Interceptor for Timed {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let (bean, function, began) = (call.bean.clone(), call.function().to_owned(), Instant::now());
        let outcome = call.proceed().await;
        let (bean, time) = (bean.name(), began.elapsed());
        match time.as_secs_f64() * 1e3 {
            millis if self.0.is_zero() => tracing::info!(bean, "`{function}` took {millis:.3} ms"),
            millis if time > self.0 => tracing::warn!(bean, "`{function}` took {millis:.3} ms"),
            _ => {}
        }
        outcome
    }
}

#[async_trait]
impl Interceptor for Logged {
    async fn intercept(&self, call: Call) -> Result<Reply, Failure> {
        let (bean, function, arguments) = (
            call.bean.clone(),
            call.function().to_owned(),
            shown(call.arguments.view(&self.parameters), "()"),
        );
        let outcome = call.proceed().await;
        let ending = match (&outcome, &self.result) {
            (Err(failure), _) => format!("failed: {failure}"),
            (Ok(_), None) => "returned".to_owned(),
            (Ok(reply), Some(_)) if self.hides_result && !reply.is_err() => format!("returned {MASK}"),
            (Ok(reply), Some(shape)) => format!("returned {}", shown(reply.values.view(shape), "{}")),
        };
        tracing::info!(bean = bean.name(), "{function}{arguments} {ending}");
        outcome
    }
}

/// `brackets` are for the value itself, if it is a record.
fn shown(value: ValueRef<'_>, brackets: &str) -> String {
    let mut text = String::new();
    show(value, brackets, &mut text);
    match text.char_indices().nth(MOST_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

/// Much as WAVE has it. It stops once the text is too long to be logged whole.
fn show(value: ValueRef<'_>, brackets: &str, text: &mut String) {
    let mut each = |parts: &mut dyn Iterator<Item = (&str, ValueRef<'_>)>, brackets: &str| {
        text.push_str(&brackets[..1]);
        for (at, (name, part)) in parts.enumerate() {
            if text.len() > 4 * MOST_CHARACTERS {
                break;
            }
            _ = write!(
                text,
                "{}{name}{}",
                if at > 0 { ", " } else { "" },
                if name.is_empty() { "" } else { ": " }
            );
            if name.split('-').any(is_secret_key) || is_secret_key(name) {
                text.push_str(MASK)
            } else {
                show(part, "{}", text)
            }
        }
        text.push_str(&brackets[1..]);
    };
    match &value.shape.ty {
        _ if value.shape.is_bytes() => _ = write!(text, "<{} bytes>", value.bytes().len()),
        Type::String => {
            _ = write!(
                text,
                "{:?}",
                &value.text()[..value.text().floor_char_boundary(4 * MOST_CHARACTERS)]
            )
        }
        Type::List(_) | Type::FixedList(..) => each(&mut value.items().map(|item| ("", item)), "[]"),
        Type::Record(_) => each(
            &mut value.fields().map(|(part, field)| (part.name.as_str(), field)),
            brackets,
        ),
        Type::Tuple(_) => each(&mut value.fields().map(|(_, field)| ("", field)), "()"),
        Type::Variant(_) | Type::Enum(_) | Type::Option(_) | Type::Result(_) => match value.case() {
            (case, Some(_)) if is_secret_key(case) => _ = write!(text, "{case}({MASK})"),
            (case, payload) => {
                text.push_str(case);
                if let Some(payload) = payload {
                    text.push('(');
                    show(payload, "{}", text);
                    text.push(')');
                }
            }
        },
        _ => text.push_str(&serde_json::to_string(&value).unwrap_or_else(|_| "<resource>".to_owned())),
    }
}
