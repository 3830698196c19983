//! Calls the beans that export `wasmboot:security/authenticator`.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{PrincipalResult, SiteSecurity};
use crate::passwords::{PasswordCheck, Requester};
use wasmboot_core::context::{Call, Principal};
use wasmboot_sandbox::Values;
use wasmboot_web::{CallKind, HandlerCall, HandlerFunction, HttpError, RequestContext};

/// Asks one authenticator about a name and the check's password.
pub(super) async fn ask_about_password(
    request: &RequestContext,
    authenticator: &HandlerFunction,
    name: &str,
    check: Arc<PasswordCheck>,
) -> PrincipalResult {
    let credentials = json!({ "password": { "name": name, "password": check.password } });
    ask(request, authenticator, &credentials, Some(check)).await
}

/// `credentials` is the JSON form of the WIT variant of that name.
async fn ask(
    request: &RequestContext,
    authenticator: &HandlerFunction,
    credentials: &Value,
    check: Option<Arc<PasswordCheck>>,
) -> PrincipalResult {
    let bean = authenticator.bean()?;
    let parameters = &bean.signature(authenticator.function).params;
    let arguments = Values::from_json(parameters, std::slice::from_ref(credentials)).map_err(HttpError::internal)?;
    let (_, mut caller) = HandlerCall::begin(request, CallKind::Handler(None, None));
    if let Some(check) = check {
        caller = caller.with(check);
    }
    let call = Call::new(bean, authenticator.function, arguments, caller);
    let answer = call.invoke::<Option<Principal>>().await;
    request.caller.stop_awaiting();

    if let Some(refusal) = request.caller.get().and_then(Requester::take_refusal) {
        return Err(refusal.into());
    }
    // The bean's error is only a string, so the invocation has to tell whether trying again may help.
    let had_outage = request.caller.take_outage();
    match answer {
        Ok(principal) => Ok(principal.map(Arc::new)),
        Err(failure) if had_outage => Err(HttpError::overloaded(failure)),
        Err(failure) => Err(failure.into()),
    }
}

impl SiteSecurity {
    /// Returns the principal of the first authenticator that accepts a token or a bare request.
    pub(super) async fn ask_authenticators(&self, request: &RequestContext, credentials: &Value) -> PrincipalResult {
        for authenticator in &self.authenticators {
            if let Some(principal) = ask(request, authenticator, credentials, None).await? {
                return Ok(Some(principal));
            }
        }
        Ok(None)
    }
}
