//! Takes `--dotted.key=value` out of the command line, before the rest is parsed.

use std::ffi::{OsStr, OsString};

type Properties = Vec<(String, String)>;

/// An argument is meant as a property, but is not written as one.
#[derive(Debug, thiserror::Error)]
pub(super) enum PropertyError {
    #[error("--{0} is not UTF-8")]
    NotUtf8(String),
    #[error("--{0} has no value; write --{0}=VALUE, with no space")]
    MissingValue(String),
    #[error("the port is a property; write --server.port=8081")]
    PortOption,
    #[error("the profile is a property; write --app.profiles.active=dev")]
    ProfileOption,
    #[error("write a property as --{0}")]
    JavaSyntax(String),
}

/// Returns the other arguments, and the properties. What follows `--` is left for the runners.
pub(super) fn split(mut all: impl Iterator<Item = OsString>) -> Result<(Vec<OsString>, Properties), PropertyError> {
    let mut arguments = Vec::new();
    let mut properties = Vec::new();
    while let Some(argument) = all.next() {
        if argument == "--" {
            arguments.push(argument);
            arguments.extend(all.by_ref());
        } else if let Some(property) = parse_property(&argument)? {
            properties.push(property);
        } else {
            arguments.push(argument);
        }
    }
    Ok((arguments, properties))
}

fn parse_property(argument: &OsStr) -> Result<Option<(String, String)>, PropertyError> {
    let text = argument.to_string_lossy();
    if let Some(property) = text.strip_prefix("-D")
        && property.contains('=')
    {
        return Err(PropertyError::JavaSyntax(property.to_owned()));
    }
    let Some(option) = text.strip_prefix("--") else {
        return Ok(None);
    };
    let (key, value) = match option.split_once('=') {
        Some((key, value)) => (key, Some(value)),
        None => (option, None),
    };
    match (key, value) {
        ("port", _) => Err(PropertyError::PortOption),
        ("profile" | "profiles", _) => Err(PropertyError::ProfileOption),
        _ if !key.contains(['.', '[']) => Ok(None),
        (_, None) => Err(PropertyError::MissingValue(key.to_owned())),
        _ if argument.to_str().is_none() => Err(PropertyError::NotUtf8(key.to_owned())),
        (_, Some(value)) => Ok(Some((key.to_owned(), value.to_owned()))),
    }
}
