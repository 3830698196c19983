//! Advice around other beans' calls. The bean needs `role = "infrastructure"` in a manifest.
//!
//! ```
//! use wasmboot_sdk::aspect::Call;
//! use wasmboot_sdk::prelude::*;
//!
//! struct Audit;
//!
//! #[bean(order = 1)]
//! impl Audit {
//!     #[after_throwing("within(shop:pay/*)")]
//!     fn complain(call: &Call) {
//!         warn!("{} of {} did not succeed", call.function, call.bean);
//!     }
//!
//!     #[around("execution(find-*) && args(string)")]
//!     fn ignore_case(call: &Call) -> wasmboot_sdk::Result<()> {
//!         let (name,): (String,) = call.arguments()?;
//!         call.proceed_with(&(name.to_lowercase(),))
//!     }
//! }
//! ```

use std::cell::RefCell;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::host::wasmboot::extension::invocation;

pub(crate) type Pairs = Vec<(String, String)>;

/// The call that advice is handling. Its values are in wasmboot's JSON form, so a `result` is an object with
/// `ok` or `err`.
#[derive(Debug)]
pub struct Call {
    /// The bean that is called.
    pub bean: String,
    /// The full name of the function's interface. It is empty for a bare function.
    pub interface: String,
    /// The function's name.
    pub function: String,
    /// The function's `annotations`.
    pub annotations: Pairs,
    /// The bean's `annotations`.
    pub bean_annotations: Pairs,
    /// Each parameter's name, with its `annotations`.
    pub parameters: Vec<(String, Pairs)>,
    pub(crate) reply: RefCell<Option<String>>,
}

impl Call {
    /// One of the function's annotations, or else of the bean's.
    pub fn annotation(&self, key: &str) -> Option<&str> {
        let mut all = self.annotations.iter().chain(&self.bean_annotations);
        all.find(|(known, _)| known == key).map(|(_, value)| value.as_str())
    }

    /// The arguments, as a tuple or as a `Vec<Value>`.
    pub fn arguments<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_str(&invocation::arguments()?)?)
    }

    /// What the call returned. The error is its failure, such as a trap.
    pub fn returned<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_str(&invocation::returned()?)?)
    }

    /// For around advice: proceeds with the call, which may be done more than once. The error is the call's failure.
    /// Unless the advice replies or fails, its caller gets the result of the latest attempt.
    pub fn proceed(&self) -> Result<()> {
        Ok(invocation::proceed(None)?)
    }

    /// As [`proceed`](Self::proceed), with other arguments: a tuple or a list, which must fit the function's type.
    pub fn proceed_with(&self, arguments: &impl Serialize) -> Result<()> {
        Ok(invocation::proceed(Some(&serde_json::to_string(arguments)?))?)
    }

    /// For around advice: sets the call's result, which must fit the function's type.
    pub fn reply(&self, result: &impl Serialize) -> Result<()> {
        self.reply.replace(Some(serde_json::to_string(result)?));
        Ok(())
    }
}
