//! The call that a guest's advice is handling, which the guest reaches through `wasmboot:extension/invocation`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde_json::Value;

use super::{Call, Caller, Failure, Reply, charge_json};
use wasmboot_config::policy::QuotaExceeded;

pub(in crate::context) struct JoinPoint {
    /// It is `None` once arguments with resources have been passed on.
    pub call: Mutex<Option<Call>>,
    /// The outcome of the latest time that the call proceeded.
    pub outcome: Mutex<Option<Result<Reply, Failure>>>,
    may_proceed: bool,
    /// How many `proceed`s are under way. A WASI 0.3 guest may have several.
    proceeding: AtomicUsize,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum JoinPointError {
    #[error("no call is being intercepted")]
    NotAdvice,
    #[error("only `around` advice can proceed")]
    NotAround,
    #[error("the call has not proceeded")]
    NotProceeded,
    #[error("the arguments hold resources, and have been passed on")]
    ArgumentsMoved,
    #[error("the arguments are not a JSON array: {0}")]
    InvalidArguments(serde_json::Error),
    #[error(transparent)]
    Quota(#[from] QuotaExceeded),
    #[error(transparent)]
    Call(#[from] Failure),
}

impl JoinPoint {
    /// For advice that runs before the call, or around it if it may proceed.
    pub fn before(call: Call, may_proceed: bool) -> Arc<Self> {
        Self::new(call, None, may_proceed)
    }

    /// For advice that runs after the call.
    pub fn after(snapshot: Call, outcome: Result<Reply, Failure>) -> Arc<Self> {
        Self::new(snapshot, Some(outcome), false)
    }

    fn new(call: Call, outcome: Option<Result<Reply, Failure>>, may_proceed: bool) -> Arc<Self> {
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

    /// Returns the arguments as the text of a JSON array.
    pub(super) fn arguments(&self) -> Result<String, JoinPointError> {
        let call = self.call.lock();
        let call = call.as_ref().ok_or(JoinPointError::ArgumentsMoved)?;
        Ok(Value::Array(call.arguments()?).to_string())
    }

    /// Returns the result as JSON text.
    pub(super) fn returned(&self) -> Result<String, JoinPointError> {
        match &*self.outcome.lock() {
            Some(Ok(reply)) => Ok(reply.result()?.to_string()),
            Some(Err(failure)) => Err(failure.clone().into()),
            None => Err(JoinPointError::NotProceeded),
        }
    }

    /// Runs the rest of the chain as a call of the advice's, with other arguments if it passes any.
    pub(super) async fn proceed(&self, arguments: Option<String>, advice: Caller) -> Result<(), JoinPointError> {
        if !self.may_proceed {
            return Err(JoinPointError::NotAround);
        }
        let mut call = self.clone_or_take_call().ok_or(JoinPointError::ArgumentsMoved)?;
        if let Some(text) = arguments {
            let _charge = charge_json(&text, call.bean.policy())?;
            let values: Vec<Value> = serde_json::from_str(&text).map_err(JoinPointError::InvalidArguments)?;
            call.set_arguments(&values)?;
        }
        call.caller = advice;
        self.proceeding.fetch_add(1, Ordering::Relaxed);
        let outcome = call.proceed().await;
        self.proceeding.fetch_sub(1, Ordering::Relaxed);
        let failure = outcome.as_ref().err().cloned();
        *self.outcome.lock() = Some(outcome);
        match failure {
            Some(failure) => Err(failure.into()),
            None => Ok(()),
        }
    }

    /// A call that holds resources cannot be copied, and so proceeds only once.
    fn clone_or_take_call(&self) -> Option<Call> {
        let mut call = self.call.lock();
        call.as_ref()?.try_clone().or_else(|| call.take())
    }
}
