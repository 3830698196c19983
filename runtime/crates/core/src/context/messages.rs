//! Message bundles: `messages_de.properties` and its like, with arguments and locale fallback.

mod decimal;
#[cfg(test)]
mod fuzz;
pub mod locales;
mod number;
mod pattern;

use std::collections::HashMap;
use std::sync::Arc;

use super::{CallLocal, Context, Options, Shared};
use locales::{fallbacks, normalise};
use pattern::Pattern;
use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_config::environment::{Property, read_bundle};
use wasmboot_config::files::{self, format_1};
use wasmboot_config::tenancy::{self, Charge};

/// What a message takes beside its text.
const ENTRY: usize = 128;

#[derive(Default)]
pub struct Messages {
    /// By normalised locale, which is empty for the plain bundle, and then by key.
    bundles: HashMap<String, HashMap<String, Message>>,
    default_locale: String,
    charges: Vec<Charge>,
}

struct Message {
    text: String,
    /// Whether `'{0}'` is the text `{0}`. In format 1, it is an argument between apostrophes.
    has_quotations: bool,
}

impl Shared {
    /// An extension may ask before the refresh has come to them.
    pub(super) fn messages(&self) -> &Arc<Messages> {
        self.messages
            .get_or_init(|| Messages::load(&self.options, &mut Problems::default()).into())
    }
}

impl Context {
    /// Every locale, key and text, in order.
    pub fn all_messages(&self) -> Vec<(&str, &str, &str)> {
        let mut all = Vec::new();
        for (locale, bundle) in &self.shared.messages().bundles {
            all.extend(bundle.iter().map(|(key, message)| (&**locale, &**key, &*message.text)));
        }
        all.sort_unstable();
        all
    }

    /// Reads the bundles, and keeps them unless an extension has needed them earlier.
    pub fn load_messages(&self, problems: &mut Problems) -> Arc<Messages> {
        let messages = Messages::load(&self.shared.options, problems);
        self.shared.messages.get_or_init(|| messages.into()).clone()
    }
}

/// The locale of the messages for which a call names none.
pub struct Locale(pub Arc<str>);

impl CallLocal for Locale {
    const IS_REQUEST_WIDE: bool = true;
    const IS_INHERITED: bool = true;
}

impl Messages {
    pub fn load(options: &Options, problems: &mut Problems) -> Self {
        let mut messages = Self {
            default_locale: normalise(options.messages.default_locale.as_deref().unwrap_or_default()),
            ..Self::default()
        };
        for base in options
            .messages
            .basename
            .iter()
            .rev()
            .map(|base| options.folder.join(base))
        {
            let (Some(folder), Some(name)) = (base.parent(), base.file_name().and_then(|name| name.to_str())) else {
                continue;
            };
            for path in files::list(folder).unwrap_or_default() {
                let rest = path
                    .file_name()
                    .and_then(|file| file.to_str()?.strip_prefix(name)?.strip_suffix(".properties"));
                if let Some(locale) = rest.filter(|rest| rest.is_empty() || rest.starts_with('_')) {
                    let read = read_bundle(&path, problems);
                    let has_quotations = !format_1::holds(&path);
                    problems.extend(read.iter().filter_map(|entry| check(entry, has_quotations)));
                    let bytes = read.iter().map(|entry| ENTRY + entry.name.len() + entry.text.len());
                    match tenancy::charge_memory(ENTRY + bytes.sum::<usize>()) {
                        Ok(charge) => messages.charges.push(charge),
                        Err(exceeded) => {
                            let message = format!("{} cannot be loaded: {exceeded}", display_path(&path));
                            problems.push(Problem::error("refused", message).fix("make the message bundles smaller"));
                            return messages;
                        }
                    }
                    let bundle = messages.bundles.entry(normalise(locale)).or_default();
                    for Property { name, text, .. } in read {
                        bundle.insert(name, Message { text, has_quotations });
                    }
                }
            }
        }
        messages
    }

    /// The locales that have a bundle, and the default one, in lower case with `_`.
    pub fn locales(&self) -> impl Iterator<Item = &str> {
        let all = std::iter::once(&self.default_locale).chain(self.bundles.keys());
        all.map(String::as_str).filter(|locale| !locale.is_empty())
    }

    /// Empty if there is none.
    pub fn default_locale(&self) -> &str {
        &self.default_locale
    }

    pub fn get(&self, key: &str, arguments: &[String], locale: Option<&str>) -> Option<String> {
        let asked = normalise(locale.unwrap_or_default());
        let find = |locale: &str| self.bundles.get(locale)?.get(key);
        let find_near = |locale: &str| fallbacks(locale).iter().find_map(|locale| find(locale));
        let locale = if asked.is_empty() { &self.default_locale } else { &asked };
        let message = find(locale)
            .or_else(|| find_near(locale))
            .or_else(|| find_near(&self.default_locale))
            .or_else(|| find(""))?;
        Some(format(message, arguments, locale))
    }
}

/// The problem with a message that cannot be formatted.
fn check(entry: &Property, has_quotations: bool) -> Option<Problem> {
    let unsupported = Pattern::parse(&entry.text, has_quotations).1?;
    let written: String = entry.text[unsupported.span].chars().take(80).collect();
    let message = format!(
        "in the message `{}`, `{written}` cannot be formatted: {}",
        entry.name, unsupported.reason
    );
    let problem = Problem::error("invalid-message", message).at(&entry.place).fix(
        "write {0,number,integer}, {0,number,#,##0.00 €} or {0,choice,0#none|1#one|1<{0} files}; \
         or format the value in the bean, and write {0}",
    );
    Some(format_1::excuse(problem))
}

/// As in Spring, a message that is given no arguments is not a pattern.
fn format(message: &Message, arguments: &[String], locale: &str) -> String {
    if arguments.is_empty() {
        return message.text.clone();
    }
    // Each `{0}` repeats an argument, so a tenant's message is cut off once it is too large to be passed on.
    let limit = tenancy::current().map_or(usize::MAX, |tenancy| tenancy.bounds().value_size as usize);
    let mut text = String::new();
    let (pattern, _) = Pattern::parse(&message.text, message.has_quotations);
    pattern.write(arguments, locale, limit, &mut text);
    text
}
