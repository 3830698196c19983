//! Chooses a request's locale among those that have a bundle.

use std::sync::Arc;

use http::header::ACCEPT_LANGUAGE;
use http::request::Parts;
use indexmap::IndexMap;

use super::exchange::cookies;
use super::routing::media::weighted;
use wasmboot_core::context::{Messages, locales};

/// By their bundles' names, each with its tag, such as `de-CH`. The first is the default.
pub(super) struct Locales(IndexMap<String, Arc<str>>);

impl Locales {
    /// The plain bundle is taken to be English, unless `app.messages.default-locale` says otherwise.
    pub fn new(messages: &Messages) -> Self {
        let default = Some(messages.default_locale())
            .filter(|locale| !locale.is_empty())
            .unwrap_or("en");
        let names = [default].into_iter().chain(messages.locales());
        Self(names.map(|name| (name.to_owned(), locales::tag(name).into())).collect())
    }

    /// `de-CH`, else `de`, else any `de-…` that is not in another script.
    fn find(&self, asked: &str) -> Option<Arc<str>> {
        let asked = locales::normalise(asked);
        let fallback = || locales::fallbacks(&asked).iter().find_map(|name| self.0.get(name));
        let akin = || {
            let akin = self.0.iter().filter(|(name, _)| locales::are_akin(name, &asked));
            akin.map(|(_, tag)| tag).min()
        };
        self.0.get(&asked).or_else(fallback).or_else(akin).cloned()
    }

    /// The locale, and whether the query chose it, so that a cookie is to keep it.
    pub fn choose(&self, head: &Parts, parameter: &str) -> (Arc<str>, bool) {
        if self.0.len() == 1 {
            return (self.0[0].clone(), false);
        }
        let mut query = form_urlencoded::parse(
            head.uri
                .query()
                .filter(|_| !parameter.is_empty())
                .unwrap_or_default()
                .as_bytes(),
        );
        if let Some(chosen) = query
            .find(|(name, _)| name == parameter)
            .and_then(|(_, asked)| self.find(&asked))
        {
            return (chosen, true);
        }
        let accepted = || {
            let known = weighted(&head.headers, ACCEPT_LANGUAGE)
                .filter(|(_, weight)| *weight > 0)
                .filter_map(|(asked, weight)| Some((self.find(asked)?, weight)));
            known
                .min_by_key(|(_, weight)| std::cmp::Reverse(*weight))
                .map(|(locale, _)| locale)
        };
        let kept = cookies::get(&head.headers, parameter).and_then(|asked| self.find(&asked));
        (kept.or_else(accepted).unwrap_or_else(|| self.0[0].clone()), false)
    }
}
