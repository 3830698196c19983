//! Why a call did not return, and how that is reported to its caller, the log and the user.

use std::fmt;

use crate::context::Bean;
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_config::policy::Policy;
use wasmboot_sandbox::{InstanceError, Signature, Type, Val, Values};

const MAX_BACKTRACE_FRAMES: usize = 16;

/// A call that trapped, ran out of time or was refused. A guest's own `err` is not one.
#[derive(Debug, Clone)]
pub struct Failure(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    kind: FailureKind,
    /// The code of the problem that it becomes. Without one, the kind decides.
    code: Option<&'static str>,
    bean: String,
    place: Option<Place>,
    is_place_of_host: bool,
    /// What the bean was doing, such as "in `add`" or "while it was being instantiated".
    during: String,
    reason: String,
    backtrace: Vec<String>,
    fix: Option<String>,
}

/// The ways in which a call can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureKind {
    /// The guest trapped, or reached one of its limits.
    Trap,
    /// The call ran out of time.
    Timeout,
    /// The call never began.
    Refused,
    /// A callback, an interceptor or a factory returned an error.
    Failed,
    /// The guest exited with this code.
    Exit(i32),
}

impl Failure {
    /// A failure that began in `bean`. The reason is a clause such as "it has no such function".
    pub fn new(kind: FailureKind, bean: &Bean, reason: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            code: None,
            bean: bean.name().to_owned(),
            place: bean.definition.place.clone(),
            is_place_of_host: bean.policy().sees_host_details,
            during: String::new(),
            reason: reason.into(),
            backtrace: Vec::new(),
            fix: None,
        }))
    }

    /// A failure of the kind [`FailureKind::Refused`].
    pub fn refused(bean: &Bean, reason: impl Into<String>) -> Self {
        Self::new(FailureKind::Refused, bean, reason)
    }

    /// A failure of the kind [`FailureKind::Failed`].
    pub fn failed(bean: &Bean, reason: impl Into<String>) -> Self {
        Self::new(FailureKind::Failed, bean, reason)
    }

    pub(in crate::context) fn overloaded(bean: &Bean, reason: impl fmt::Display) -> Self {
        Self::refused(bean, reason.to_string()).with_code("overloaded")
    }

    pub(in crate::context) fn closed(bean: &Bean) -> Self {
        Self::refused(bean, "its context is closed").with_code("closed")
    }

    /// A guest that stops because one of its own calls failed passes that failure on.
    pub(in crate::context) fn of_instance(bean: &Bean, error: InstanceError) -> Self {
        let trap = |reason: String| Self::new(FailureKind::Trap, bean, reason);
        match error {
            InstanceError::Trap { reason, backtrace } => {
                let mut failure = trap(reason);
                failure.0.backtrace = trim_backtrace(backtrace);
                failure
            }
            InstanceError::AtLimit { reason, fix } => trap(reason).fix(fix),
            InstanceError::OutOfMemory(_) => trap(error.to_string())
                .with_code("overloaded")
                .fix("raise `app.limits.memory`, or run more replicas"),
            InstanceError::Exit(code) => {
                Self::new(FailureKind::Exit(code), bean, format!("it exited with the code {code}"))
            }
            InstanceError::Unavailable(reason) => Self::refused(bean, reason),
            InstanceError::Host(error) => match error.downcast_ref::<Self>() {
                Some(failure) => failure.clone(),
                None => trap(error.root_cause().to_string()),
            },
        }
    }

    /// Returns what a tenant may see of the failure of its call of a shared bean. The real reason may name the host's
    /// beans and data.
    pub(in crate::context) fn redacted(&self, shared: &Bean) -> Self {
        let reason = if self.is_overload() {
            "it is overloaded"
        } else if self.is_denial() {
            "the host does not let tenants make this call"
        } else {
            "it is a shared bean, and the host's log has the reason"
        };
        let kind = match self.0.kind {
            FailureKind::Exit(_) => FailureKind::Failed,
            kind => kind,
        };
        let mut redacted = Self::new(kind, shared, reason).fix("ask whoever runs the host");
        if self.is_overload() || self.is_denial() {
            redacted.0.code = self.0.code;
        }
        redacted
    }

    /// Drops the bean's place if that is in the host's manifest and the policy does not allow seeing it.
    pub(in crate::context) fn seen_under(mut self, policy: &Policy) -> Self {
        if self.0.is_place_of_host && !policy.sees_host_details {
            self.0.place = None;
        }
        self
    }

    /// Says what the bean was doing, unless that is known already.
    #[doc(hidden)]
    pub fn during(mut self, during: impl FnOnce() -> String) -> Self {
        if self.0.during.is_empty() {
            self.0.during = during();
        }
        self
    }

    /// Names the function in which the bean failed, unless that is known already.
    pub fn in_function(self, name: &str) -> Self {
        self.during(|| format!("in `{name}`"))
    }

    /// Sets the problem code, such as `overloaded` or `denied`, unless it has one.
    pub fn with_code(mut self, code: &'static str) -> Self {
        self.0.code.get_or_insert(code);
        self
    }

    /// Says what the user can do about it.
    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }

    /// How the call failed.
    pub fn kind(&self) -> FailureKind {
        self.0.kind
    }

    /// Whether the call failed because too many others were waiting, memory was short, or a server that it needs is
    /// unavailable.
    pub fn is_overload(&self) -> bool {
        self.0.code == Some("overloaded")
    }

    /// Whether the caller lacked a role.
    pub fn is_denial(&self) -> bool {
        self.0.code == Some("denied")
    }

    /// The bean in which it began.
    pub fn bean(&self) -> &str {
        &self.0.bean
    }

    /// Returns the failure as the `err` of a function that has room for it: a `result<_, string>`, or an error variant
    /// with a case `internal(string)`.
    pub(in crate::context) fn as_result_of(&self, signature: &Signature) -> Option<Values> {
        let Some(Type::Result(sides)) = &signature.result else {
            return None;
        };
        let text = Val::String(self.to_string());
        let error = match sides[1].as_ref()? {
            Type::Variant(_) => Val::Variant("internal".to_owned(), Some(Box::new(text))),
            _ => text,
        };
        Values::encode(signature.results(), &[Val::Result(Err(Some(Box::new(error))))]).ok()
    }

    /// Logs it as an error. Only the code that handles a failure calls this, so that each is logged once.
    pub fn log(&self) {
        self.log_with_prefix("");
    }

    /// Logs it after a prefix that says what the call was part of, such as a request.
    #[doc(hidden)]
    pub fn log_with_prefix(&self, prefix: &str) {
        let bean = self.bean();
        match &self.0.fix {
            Some(fix) => tracing::error!(bean, "{prefix}{self}; to fix it, {fix}"),
            None => tracing::error!(bean, "{prefix}{self}"),
        }
        for frame in &self.0.backtrace {
            tracing::error!(bean, "  at {frame}");
        }
    }
}

/// Keeps the innermost frames, without those of Rust's panic machinery, which are the same every time.
fn trim_backtrace(backtrace: Vec<String>) -> Vec<String> {
    const PANIC_FRAMES: [&str; 3] = ["panicking::", "rust_begin_unwind", "__rust_start_panic"];
    let is_panic_frame = |frame: &String| PANIC_FRAMES.iter().any(|part| frame.contains(part));
    let last_panic_frame = backtrace.iter().take(MAX_BACKTRACE_FRAMES).rposition(is_panic_frame);
    let skipped = last_panic_frame.map_or(0, |last| last + 1);
    backtrace.into_iter().skip(skipped).take(MAX_BACKTRACE_FRAMES).collect()
}

#[doc(hidden)]
impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let message = failure.to_string();
        let details = *failure.0;
        let code = details.code.unwrap_or(match details.kind {
            FailureKind::Trap | FailureKind::Exit(_) => "trap",
            FailureKind::Timeout => "timeout",
            FailureKind::Refused => "refused",
            FailureKind::Failed => "failed",
        });
        let mut problem = Problem::error(code, message).at(&details.place);
        if !details.backtrace.is_empty() {
            problem = problem.note(format!("at {}", details.backtrace.join("\nat ")));
        }
        let bean = details.bean;
        let default_fix = || format!("see what `{bean}` logged above, and correct its code or its configuration");
        problem.fix(details.fix.unwrap_or_else(default_fix))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let details = &*self.0;
        let verb = match details.kind {
            FailureKind::Trap => "trapped",
            FailureKind::Timeout => "timed out",
            FailureKind::Refused => "cannot be called",
            FailureKind::Failed | FailureKind::Exit(_) => "failed",
        };
        write!(f, "`{}` {verb}", details.bean)?;
        if details.kind != FailureKind::Refused && !details.during.is_empty() {
            write!(f, " {}", details.during)?;
        }
        write!(f, ": {}", details.reason)
    }
}

impl std::error::Error for Failure {}
