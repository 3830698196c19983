//! Message bundles: `messages_de.properties` and its like, with arguments and locale fallback.

#[cfg(test)]
mod fuzz;

use std::collections::HashMap;
use std::sync::Arc;

use super::{Context, Options, Shared};
use crate::diagnostics::{Problem, Problems, display_path};
use crate::environment::read_bundle;
use crate::files;
use crate::tenancy::{self, Charge};

/// What a message takes beside its text.
const ENTRY: usize = 128;
/// No file has a longer name.
const LONGEST_LOCALE: usize = 255;

#[derive(Default)]
pub(crate) struct Messages {
    /// By normalised locale, which is empty for the plain bundle, and then by key.
    bundles: HashMap<String, HashMap<String, String>>,
    default_locale: String,
    charges: Vec<Charge>,
}

impl Shared {
    /// An extension may ask before the refresh has come to them.
    pub(super) fn messages(&self) -> &Arc<Messages> {
        self.messages
            .get_or_init(|| Messages::load(&self.options, &mut Problems::default()).into())
    }
}

impl Context {
    /// Reads the bundles, and keeps them unless an extension has needed them earlier.
    pub fn load_messages(&self, problems: &mut Problems) -> Arc<Messages> {
        let messages = Messages::load(&self.shared.options, problems);
        self.shared.messages.get_or_init(|| messages.into()).clone()
    }
}

/// An attachment: the locale of the messages that name none.
pub(crate) struct Locale(pub Arc<str>);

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
                    let read = Vec::from_iter(
                        read_bundle(&path, problems)
                            .into_iter()
                            .map(|entry| (entry.name, entry.text)),
                    );
                    let bytes = read.iter().map(|(key, text)| ENTRY + key.len() + text.len());
                    match tenancy::charge_memory(ENTRY + bytes.sum::<usize>()) {
                        Ok(charge) => messages.charges.push(charge),
                        Err(exceeded) => {
                            let message = format!("{} cannot be loaded: {exceeded}", display_path(&path));
                            problems.push(Problem::error("refused", message).fix("make the message bundles smaller"));
                            return messages;
                        }
                    }
                    messages.bundles.entry(normalise(locale)).or_default().extend(read);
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
        let mut locales = fallbacks(&asked)
            .chain(fallbacks(&self.default_locale))
            .chain([""])
            .filter(|locale| locale.len() <= LONGEST_LOCALE);
        let pattern = locales.find_map(|locale| self.bundles.get(locale)?.get(key))?;
        Some(format(pattern, arguments))
    }
}

fn normalise(locale: &str) -> String {
    locale.trim_matches(['_', ' ']).replace('-', "_").to_lowercase()
}

/// `de_ch`, then `de`.
fn fallbacks(locale: &str) -> impl Iterator<Item = &str> {
    let first = Some(locale).filter(|locale| !locale.is_empty());
    std::iter::successors(first, |locale| locale.rsplit_once('_').map(|(shorter, _)| shorter))
}

/// In one pass, so that an argument stays text even if it holds `{1}`. Java's bundles double the
/// apostrophes of a message that has arguments; single ones are kept too.
fn format(pattern: &str, arguments: &[String]) -> String {
    if arguments.is_empty() {
        return pattern.to_owned();
    }
    let pattern = pattern.replace("''", "'");
    let mut pieces = pattern.split('{');
    let mut text = pieces.next().unwrap_or_default().to_owned();
    // Each `{0}` repeats an argument, so a tenant's message is cut off once it is too large to be passed on.
    let most = tenancy::current().map_or(u64::MAX, |tenancy| tenancy.bounds().value_size);
    for piece in pieces {
        if text.len() as u64 > most {
            break;
        }
        let argument = piece
            .split_once('}')
            .and_then(|(index, rest)| Some((arguments.get(index.parse::<usize>().ok()?)?, rest)));
        match argument {
            Some((argument, rest)) => text.extend([argument, rest]),
            None => text.extend(["{", piece]),
        }
    }
    text
}
