//! Takes `--dotted.key=value` out of the command line, before the rest is parsed.

use std::ffi::OsString;

type Properties = Vec<(String, String)>;

/// Gives the other arguments, and the properties. What follows `--` is the runners' alone.
pub(super) fn split(mut all: impl Iterator<Item = OsString>) -> Result<(Vec<OsString>, Properties), String> {
    let (mut arguments, mut properties) = (Vec::new(), Vec::new());
    while let Some(argument) = all.next() {
        let text = argument.to_string_lossy();
        let option = text.strip_prefix("--").map(|option| {
            option
                .split_once('=')
                .map_or((option, None), |(key, value)| (key, Some(value)))
        });
        match option {
            Some(("", None)) => arguments.extend([argument].into_iter().chain(all.by_ref())),
            Some((key, Some(_))) if key.contains(['.', '[']) && argument.to_str().is_none() => {
                return Err(format!("--{key} is not UTF-8"));
            }
            Some((key, Some(value))) if key.contains(['.', '[']) => properties.push((key.to_owned(), value.to_owned())),
            Some((key, None)) if key.contains(['.', '[']) => {
                return Err(format!("--{key} has no value; write --{key}=VALUE, with no space"));
            }
            Some(("port", _)) => return Err("the port is a property; write --server.port=8081".to_owned()),
            Some(("profile" | "profiles", _)) => {
                return Err("the profile is a property; write --app.profiles.active=dev".to_owned());
            }
            None if text.starts_with("-D") && text.contains('=') => {
                return Err(format!("write a property as --{}", &text[2..]));
            }
            _ => arguments.push(argument),
        }
    }
    Ok((arguments, properties))
}
