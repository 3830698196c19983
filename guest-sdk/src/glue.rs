//! Runtime support for the code that the macros generate around the user's functions.

use std::any::Any;
use std::cell::RefCell;
use std::fmt::Display;
use std::sync::Once;

use serde::de::DeserializeOwned;

use crate::Arguments;
use crate::aspect::{Call, Pairs};
use crate::security::Principal;
use crate::web::{Chain, Problem};

/// Runs first in every call.
#[inline]
pub fn enter() {
    static FIRST_CALL: Once = Once::new();
    FIRST_CALL.call_once(|| {
        crate::logger::install();
        // This prints one line, without the hint to set RUST_BACKTRACE, because the host logs the backtrace.
        std::panic::set_hook(Box::new(|panic| {
            let message = panic.payload_as_str().unwrap_or_default();
            match panic.location() {
                Some(location) => eprintln!("panicked at {location}: {message}"),
                None => eprintln!("panicked: {message}"),
            }
        }));
    });
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` needs `Default`, since a function of this bean takes `self`",
    label = "each instance of the bean makes one of these",
    note = "add #[derive(Default)] to `{Self}`, or implement it"
)]
pub trait State: Sized + 'static {
    fn make() -> Self;
}

#[diagnostic::do_not_recommend]
impl<T: Default + 'static> State for T {
    fn make() -> Self {
        Self::default()
    }
}

/// Returns the instance's only value of a type, which lives as long as the instance.
pub fn state<T: State>() -> &'static RefCell<T> {
    thread_local! {
        static STATES: RefCell<Vec<&'static dyn Any>> = const { RefCell::new(Vec::new()) };
    }
    STATES
        .with_borrow(|states| states.iter().find_map(|state| state.downcast_ref()))
        .unwrap_or_else(|| {
            let state: &'static RefCell<T> = Box::leak(Box::new(RefCell::new(T::make())));
            STATES.with_borrow_mut(|states| states.push(state));
            state
        })
}

/// Stands in for an argument after a compile error, so that no second one follows from it.
pub fn unreachable<T>() -> T {
    unreachable!()
}

#[diagnostic::on_unimplemented(
    message = "this callback cannot return `{Self}`",
    note = "most give nothing, or a `Result<(), E>`; a runner may give a `u8`, an error handler gives a `bool`, and an authenticator an `Option<Principal>`"
)]
pub trait Outcome<T> {
    fn into_outcome(self) -> Result<T, String>;
}

macro_rules! outcomes {
    ($($plain:ty)*) => {$(
        #[diagnostic::do_not_recommend]
        impl Outcome<$plain> for $plain {
            fn into_outcome(self) -> Result<$plain, String> {
                Ok(self)
            }
        }
    )*};
}

outcomes!(() u8 bool Option<Principal> Vec<(String, String)>);

#[diagnostic::on_unimplemented(message = "a runner gives nothing or a `u8` exit code, not `{Self}`")]
pub trait ExitCode {
    fn into_code(self) -> u8;
}

impl ExitCode for () {
    fn into_code(self) -> u8 {
        0
    }
}

impl ExitCode for u8 {
    fn into_code(self) -> u8 {
        self
    }
}

#[diagnostic::on_unimplemented(message = "a health check gives nothing or a `Vec<(String, String)>`, not `{Self}`")]
pub trait Details {
    fn into_details(self) -> Vec<(String, String)>;
}

impl Details for () {
    fn into_details(self) -> Vec<(String, String)> {
        Vec::new()
    }
}

impl Details for Vec<(String, String)> {
    fn into_details(self) -> Self {
        self
    }
}

#[diagnostic::do_not_recommend]
impl<T, E: Display> Outcome<T> for Result<T, E> {
    fn into_outcome(self) -> Result<T, String> {
        self.map_err(|error| error.to_string())
    }
}

pub fn payload<T: DeserializeOwned>(json: &str) -> Result<T, String> {
    serde_json::from_str(json).map_err(|error| match error.to_string() {
        reason if reason.starts_with("missing field") && reason.contains('_') => {
            format!(
                "the payload does not fit: {reason}; a WIT record's fields need #[serde(rename_all = \"camelCase\")]"
            )
        }
        reason => format!("the payload does not fit: {reason}"),
    })
}

pub fn arguments(raw: Vec<String>, options: Vec<(String, Option<String>)>, positional: Vec<String>) -> Arguments {
    Arguments {
        raw,
        options,
        positional,
    }
}

pub fn call(
    [bean, interface, function]: [String; 3],
    annotations: Pairs,
    bean_annotations: Pairs,
    parameters: Vec<(String, Pairs)>,
) -> Call {
    Call {
        bean,
        interface,
        function,
        annotations,
        bean_annotations,
        parameters,
        reply: RefCell::default(),
    }
}

pub fn reply(call: Call) -> Option<String> {
    call.reply.into_inner()
}

pub fn claims(principal: &Principal) -> String {
    principal.claims_as_json()
}

pub fn chain() -> Chain {
    Chain(())
}

pub fn problem(
    status: u16,
    code: String,
    detail: String,
    cause: Option<String>,
    error: Option<String>,
    fields: Pairs,
) -> Problem {
    Problem {
        status,
        code,
        detail,
        cause,
        error,
        fields,
    }
}

/// Gives a WIT `flags` type wasmboot's JSON form: an array of names.
#[doc(hidden)]
#[macro_export]
macro_rules! __flags_as_names {
    ($flags:ty, [$($name:literal),*]) => {
        impl $crate::serde::Serialize for $flags {
            fn serialize<S: $crate::serde::Serializer>(&self, to: S) -> ::core::result::Result<S::Ok, S::Error> {
                let names = [$($name),*].into_iter().enumerate();
                to.collect_seq(names.filter(|(bit, _)| self.bits() >> bit & 1 == 1).map(|(_, name)| name))
            }
        }

        impl<'de> $crate::serde::Deserialize<'de> for $flags {
            fn deserialize<D: $crate::serde::Deserializer<'de>>(from: D) -> ::core::result::Result<Self, D::Error> {
                const NAMES: &[&str] = &[$($name),*];
                let set = <Vec<String> as $crate::serde::Deserialize>::deserialize(from)?;
                set.iter().try_fold(Self::empty(), |flags, name| match NAMES.iter().position(|known| known == name) {
                    Some(bit) => Ok(flags | Self::from_bits_retain(1 << bit)),
                    None => Err($crate::serde::de::Error::unknown_variant(name, NAMES)),
                })
            }
        }
    };
}

/// Deserializes a member that is present, and may be null.
pub fn given<'de, T: serde::Deserialize<'de>, D: serde::Deserializer<'de>>(from: D) -> Result<Option<T>, D::Error> {
    T::deserialize(from).map(Some)
}
