//! Looks texts up in the application's message bundles, in the request's locale.

use crate::exchange::Exchange;
use wasmboot_config::tenancy;
use wasmboot_sandbox::Flaw;

/// A tenant's message could otherwise repeat a long argument a million times.
const MAX_TENANT_MESSAGE_LENGTH: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
#[error("the message `{0}` could be longer than the {MAX_TENANT_MESSAGE_LENGTH} bytes that a tenant's may have")]
pub(super) struct MessageTooLong(String);

/// Returns the message for an invalid field. The bundles may have `validation.CODE`, or the rule's own message as a key.
pub(super) fn field_message(exchange: &Exchange, flaw: &Flaw) -> String {
    let key = if flaw.code == "own" {
        flaw.message.clone()
    } else {
        format!("validation.{}", flaw.code)
    };
    let arguments = if flaw.argument.is_empty() {
        &[]
    } else {
        std::slice::from_ref(&flaw.argument)
    };
    match translate(exchange, &key, arguments) {
        Ok(Some(message)) => message,
        _ => flaw.message.clone(),
    }
}

/// Returns `None` if no bundle has the key.
pub(super) fn translate(
    exchange: &Exchange,
    key: &str,
    arguments: &[String],
) -> Result<Option<String>, MessageTooLong> {
    let messages = &exchange.site.presentation.messages;
    let format = |arguments: &[String]| messages.get(key, arguments, Some(&exchange.locale));
    if let Some(pattern) = tenancy::current().and_then(|_| format(&[])) {
        let max_argument_length = arguments.iter().map(String::len).max().unwrap_or_default();
        let placeholders = pattern.matches('{').count();
        if max_argument_length
            .saturating_mul(placeholders)
            .saturating_add(pattern.len())
            > MAX_TENANT_MESSAGE_LENGTH
        {
            return Err(MessageTooLong(key.to_owned()));
        }
    }
    Ok(format(arguments))
}
