//! Looks texts up in the application's message bundles, in the request's locale.

use crate::exchange::Exchange;
use wasmboot_sandbox::FieldError;

#[derive(Debug, thiserror::Error)]
#[error("the message `{key}` could be longer than the {max_length} bytes that a tenant's may have")]
pub(super) struct MessageTooLong {
    key: String,
    max_length: usize,
}

/// Returns the message for an invalid field. The bundles may have `validation.CODE`, or the rule's own message as a key.
pub(super) fn field_message(exchange: &Exchange, field_error: &FieldError) -> String {
    let key = if field_error.code == "own" {
        field_error.message.clone()
    } else {
        format!("validation.{}", field_error.code)
    };
    let arguments = if field_error.argument.is_empty() {
        &[]
    } else {
        std::slice::from_ref(&field_error.argument)
    };
    match translate(exchange, &key, arguments) {
        Ok(Some(message)) => message,
        _ => field_error.message.clone(),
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
    // The length is estimated beforehand, since an untrusted message could repeat a long argument a million times.
    let max_length = exchange.policy().caps.message_bytes;
    if max_length != usize::MAX
        && let Some(pattern) = format(&[])
    {
        let max_argument_length = arguments.iter().map(String::len).max().unwrap_or_default();
        let placeholders = pattern.matches('{').count();
        if max_argument_length
            .saturating_mul(placeholders)
            .saturating_add(pattern.len())
            > max_length
        {
            return Err(MessageTooLong {
                key: key.to_owned(),
                max_length,
            });
        }
    }
    Ok(format(arguments))
}
