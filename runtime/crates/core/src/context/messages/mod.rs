//! Message bundles: `messages_de.properties` and its like, with arguments and locale fallback.

mod decimal;
#[cfg(test)]
mod fuzz;
pub mod locales;
mod number;
mod pattern;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{CallLocal, Context, Shared};
use locales::{fallbacks, normalise};
use pattern::Pattern;
use wasmboot_config::diagnostics::{Problem, Problems, display_path};
use wasmboot_config::environment::{Property, read_message_bundle};
use wasmboot_config::files::format_1;
use wasmboot_config::policy::{Charge, Policy, QuotaExceeded};

/// The bytes that a message takes beside its text.
const ENTRY_OVERHEAD: usize = 128;

pub struct Messages {
    /// By normalised locale, which is empty for the plain bundle, and then by key.
    bundles: HashMap<String, HashMap<String, Message>>,
    default_locale: String,
    /// Formatting stops once a message is larger than this, since it could not be passed on.
    max_size: usize,
    charges: Vec<Charge>,
}

struct Message {
    text: String,
    /// Whether `'{0}'` is the text `{0}`. In format 1, it is an argument between apostrophes.
    has_quotations: bool,
}

impl Shared {
    /// Loads the bundles on demand, since an extension may ask for a message before the refresh has read them.
    pub(super) fn messages(&self) -> &Arc<Messages> {
        self.messages
            .get_or_init(|| Messages::load(self, &mut Problems::default()).into())
    }
}

impl Context {
    /// Returns the locale, key and text of every message, sorted.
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
        let messages = Messages::load(&self.shared, problems);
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
    fn load(shared: &Shared, problems: &mut Problems) -> Self {
        let Shared { options, policy, .. } = shared;
        let mut messages = Self {
            default_locale: normalise(options.messages.default_locale.as_deref().unwrap_or_default()),
            bundles: HashMap::new(),
            max_size: policy.limits.value_size.try_into().unwrap_or(usize::MAX),
            charges: Vec::new(),
        };
        // A later bundle overwrites an earlier one, so the first base name is read last.
        for basename in options.messages.basename.iter().rev() {
            for (path, locale) in bundle_files(&options.folder.join(basename), policy) {
                if let Err(exceeded) = messages.add_bundle(&path, &locale, policy, problems) {
                    let message = format!("{} cannot be loaded: {exceeded}", display_path(&path));
                    problems.push(Problem::error("refused", message).fix("make the message bundles smaller"));
                    return messages;
                }
            }
        }
        messages
    }

    fn add_bundle(
        &mut self,
        path: &Path,
        locale: &str,
        policy: &Policy,
        problems: &mut Problems,
    ) -> Result<(), QuotaExceeded> {
        let entries = read_message_bundle(path, policy, problems);
        let has_quotations = !policy.is_format_1(path);
        problems.extend(entries.iter().filter_map(|entry| check(entry, has_quotations)));
        let sizes = entries
            .iter()
            .map(|entry| ENTRY_OVERHEAD + entry.name.len() + entry.text.len());
        self.charges
            .push(policy.charge_memory(ENTRY_OVERHEAD + sizes.sum::<usize>())?);
        let bundle = self.bundles.entry(normalise(locale)).or_default();
        for Property { name, text, .. } in entries {
            bundle.insert(name, Message { text, has_quotations });
        }
        Ok(())
    }

    /// Returns the locales that have a bundle, and the default one, in lower case with `_`.
    pub fn locales(&self) -> impl Iterator<Item = &str> {
        let all = std::iter::once(&self.default_locale).chain(self.bundles.keys());
        all.map(String::as_str).filter(|locale| !locale.is_empty())
    }

    /// It is empty if none is set.
    pub fn default_locale(&self) -> &str {
        &self.default_locale
    }

    pub fn get(&self, key: &str, arguments: &[String], locale: Option<&str>) -> Option<String> {
        let requested = normalise(locale.unwrap_or_default());
        let find = |locale: &str| self.bundles.get(locale)?.get(key);
        let find_near = |locale: &str| fallbacks(locale).iter().find_map(|locale| find(locale));
        let locale = if requested.is_empty() {
            &self.default_locale
        } else {
            &requested
        };
        let message = find(locale)
            .or_else(|| find_near(locale))
            .or_else(|| find_near(&self.default_locale))
            .or_else(|| find(""))?;
        Some(format(message, arguments, locale, self.max_size))
    }
}

/// Returns the files `BASE.properties` and `BASE_LOCALE.properties`, each with the part of its name after the base.
fn bundle_files(base: &Path, policy: &Policy) -> Vec<(PathBuf, String)> {
    let (Some(folder), Some(name)) = (base.parent(), base.file_name().and_then(|name| name.to_str())) else {
        return Vec::new();
    };
    let with_locale = |path: PathBuf| {
        let file = path.file_name()?.to_str()?;
        let locale = file.strip_prefix(name)?.strip_suffix(".properties")?.to_owned();
        (locale.is_empty() || locale.starts_with('_')).then_some((path, locale))
    };
    let paths = policy.list(folder).unwrap_or_default();
    paths.into_iter().filter_map(with_locale).collect()
}

/// Returns the problem with a message that cannot be formatted.
fn check(entry: &Property, has_quotations: bool) -> Option<Problem> {
    let unsupported = Pattern::parse(&entry.text, has_quotations).1?;
    let source: String = entry.text[unsupported.span].chars().take(80).collect();
    let message = format!(
        "in the message `{}`, `{source}` cannot be formatted: {}",
        entry.name, unsupported.reason
    );
    let problem = Problem::error("invalid-message", message).at(&entry.place).fix(
        "write {0,number,integer}, {0,number,#,##0.00 €} or {0,choice,0#none|1#one|1<{0} files}; \
         or format the value in the bean, and write {0}",
    );
    Some(format_1::downgrade_to_warning(problem))
}

/// As in Spring, a message that is given no arguments is not a pattern. Each `{0}` repeats an argument, so the
/// text is cut off once it is longer than `max_size`.
fn format(message: &Message, arguments: &[String], locale: &str, max_size: usize) -> String {
    if arguments.is_empty() {
        return message.text.clone();
    }
    let mut text = String::new();
    let (pattern, _) = Pattern::parse(&message.text, message.has_quotations);
    pattern.write(arguments, locale, max_size, &mut text);
    text
}
