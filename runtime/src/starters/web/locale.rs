//! Chooses a request's locale among those that have a bundle.

use std::sync::Arc;

use http::header::ACCEPT_LANGUAGE;
use http::request::Parts;

use super::exchange::cookies;
use super::routing::media::weighted;
use crate::context::Messages;

/// As tags, such as `de-CH`. The first is the default.
pub(super) struct Locales(Vec<Arc<str>>);

fn tag(locale: &str) -> Arc<str> {
    let parts = locale.split('_').enumerate().map(|(at, part)| {
        if at > 0 && part.len() == 2 {
            part.to_uppercase()
        } else {
            part.to_owned()
        }
    });
    Vec::from_iter(parts).join("-").into()
}

impl Locales {
    /// The plain bundle is taken to be English, unless `app.messages.default-locale` says otherwise.
    pub fn new(messages: &Messages) -> Self {
        let default = Some(messages.default_locale())
            .filter(|locale| !locale.is_empty())
            .unwrap_or("en");
        Self(
            indexmap::IndexSet::<_>::from_iter([default].into_iter().chain(messages.locales()).map(tag))
                .into_iter()
                .collect(),
        )
    }

    /// `de-CH`, else `de`, else any `de-…`.
    fn find(&self, asked: &str) -> Option<Arc<str>> {
        let asked = asked.replace('_', "-");
        let shorter = std::iter::successors(Some(asked.as_str()), |tag| Some(tag.rsplit_once('-')?.0));
        let language = |tag: &str| tag.split('-').next().map(str::to_ascii_lowercase);
        let exact = shorter
            .into_iter()
            .find_map(|tag| self.0.iter().find(|known| known.eq_ignore_ascii_case(tag)));
        exact
            .or_else(|| self.0.iter().filter(|known| language(known) == language(&asked)).min())
            .cloned()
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
