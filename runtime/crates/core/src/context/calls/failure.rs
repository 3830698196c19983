//! Why a call did not return, and what its caller is told.

use std::fmt;

use crate::context::Bean;
use wasmboot_config::diagnostics::{Place, Problem};
use wasmboot_sandbox::{Signature, Stop, Type, Val, Values};

const MOST_FRAMES: usize = 16;

/// A call that trapped, ran out of time or was refused. A guest's own `err` is not one.
#[derive(Debug, Clone)]
pub struct Failure(Box<Details>);

#[derive(Debug, Clone)]
struct Details {
    kind: FailureKind,
    /// The code of the problem, where the failure stopped a bean from starting.
    code: Option<&'static str>,
    bean: String,
    place: Option<Place>,
    /// Such as "in `add`" or "while it was being made".
    during: String,
    reason: String,
    backtrace: Vec<String>,
    fix: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureKind {
    Trap,
    Timeout,
    Refused,
    /// A callback, an interceptor or a factory gave an error.
    Failed,
    Exit(i32),
}

impl Failure {
    pub fn new(kind: FailureKind, bean: &Bean, reason: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            code: None,
            bean: bean.name().to_owned(),
            // A tenant is not shown the host's manifest.
            place: bean
                .definition
                .place
                .clone()
                .filter(|_| bean.visiting_tenant().is_none()),
            during: String::new(),
            reason: reason.into(),
            backtrace: Vec::new(),
            fix: None,
        }))
    }

    pub fn refused(bean: &Bean, reason: impl Into<String>) -> Self {
        Self::new(FailureKind::Refused, bean, reason)
    }

    pub fn failed(bean: &Bean, reason: impl Into<String>) -> Self {
        Self::new(FailureKind::Failed, bean, reason)
    }

    /// A guest that stops because one of its own calls failed passes that failure on.
    pub(in crate::context) fn of_stop(bean: &Bean, stop: Stop) -> Self {
        let trap = |reason: String| Self::new(FailureKind::Trap, bean, reason);
        match stop {
            Stop::Trap { reason, mut backtrace } => {
                // The frames above the panic are the same every time.
                let machinery = |frame: &String| {
                    ["panicking::", "rust_begin_unwind", "__rust_start_panic"]
                        .iter()
                        .any(|part| frame.contains(part))
                };
                let above = backtrace
                    .iter()
                    .take(MOST_FRAMES)
                    .rposition(machinery)
                    .map_or(0, |last| last + 1);
                let mut failure = trap(reason);
                failure.0.backtrace = backtrace.drain(above..).take(MOST_FRAMES).collect();
                failure
            }
            Stop::AtLimit { reason, fix } => trap(reason).fix(fix),
            Stop::Exit(code) => Self::new(FailureKind::Exit(code), bean, format!("it exited with the code {code}")),
            Stop::Unable(reason) => Self::refused(bean, reason),
            Stop::Host(error) => error
                .downcast_ref()
                .cloned()
                .unwrap_or_else(|| trap(error.root_cause().to_string())),
        }
    }

    /// What a tenant is told of the failure of its call of a shared bean. The reason may name the host's beans and data.
    pub(in crate::context) fn for_a_tenant(&self, shared: &Bean) -> Self {
        let (code, reason) = match self.0.code {
            _ if self.is_overload() => (self.0.code, "it is overloaded"),
            _ if self.is_denial() => (self.0.code, "the host does not let tenants make this call"),
            _ => (None, "it is a shared bean, and the host's log has the reason"),
        };
        let kind = if matches!(self.0.kind, FailureKind::Exit(_)) {
            FailureKind::Failed
        } else {
            self.0.kind
        };
        let mut told = Self::new(kind, shared, reason).fix("ask whoever runs the host");
        told.0.code = code;
        told
    }

    /// Says what the bean was doing, unless that is known already.
    pub fn during(mut self, during: impl FnOnce() -> String) -> Self {
        if self.0.during.is_empty() {
            self.0.during = during();
        }
        self
    }

    pub fn in_function(self, name: &str) -> Self {
        self.during(|| format!("in `{name}`"))
    }

    pub fn coded(mut self, code: &'static str) -> Self {
        self.0.code.get_or_insert(code);
        self
    }

    pub fn fix(mut self, fix: impl Into<String>) -> Self {
        self.0.fix = Some(fix.into());
        self
    }

    pub fn kind(&self) -> FailureKind {
        self.0.kind
    }

    /// Whether the call never began, because too many others were before it, or a server that it needs is away.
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

    /// The failure as the `err` of a function that has room for it: a `result<_, string>`, or an
    /// error variant with a case `internal(string)`.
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

    /// For whoever handles the failure, so that each is logged once.
    pub fn log(&self) {
        self.log_after("");
    }

    /// `lead` says what the failure was part of, such as a request.
    pub fn log_after(&self, lead: &str) {
        let bean = self.bean();
        match &self.0.fix {
            Some(fix) => tracing::error!(bean, "{lead}{self}; to fix it, {fix}"),
            None => tracing::error!(bean, "{lead}{self}"),
        }
        self.0
            .backtrace
            .iter()
            .for_each(|frame| tracing::error!(bean, "  at {frame}"));
    }
}

impl From<Failure> for Problem {
    fn from(failure: Failure) -> Self {
        let (message, details) = (failure.to_string(), *failure.0);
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
        problem.fix(details.fix.unwrap_or_else(|| {
            format!(
                "see what `{}` logged above, and mend it or its configuration",
                details.bean
            )
        }))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details {
            kind,
            bean,
            during,
            reason,
            ..
        } = &*self.0;
        let verb = match kind {
            FailureKind::Trap => "trapped",
            FailureKind::Timeout => "timed out",
            FailureKind::Refused => "cannot be called",
            FailureKind::Failed | FailureKind::Exit(_) => "failed",
        };
        match kind {
            FailureKind::Refused => write!(f, "`{bean}` {verb}: {reason}"),
            _ if during.is_empty() => write!(f, "`{bean}` {verb}: {reason}"),
            _ => write!(f, "`{bean}` {verb} {during}: {reason}"),
        }
    }
}

impl std::error::Error for Failure {}
