//! Chooses a request's locale among those that have a message bundle.

use std::cmp::Reverse;
use std::sync::Arc;

use http::header::ACCEPT_LANGUAGE;
use http::request::Parts;
use indexmap::IndexMap;

use crate::exchange::cookies;
use crate::routing::media::weighted;
use wasmboot_core::context::{Messages, locales};

/// Maps each bundle's name to its language tag, such as `de-CH`. The first is the default.
pub(crate) struct Locales(IndexMap<String, Arc<str>>);

pub(crate) struct ChosenLocale {
    pub tag: Arc<str>,
    /// A choice in the query is remembered in a cookie.
    pub is_from_query: bool,
}

impl Locales {
    /// The bundle without a locale is taken to be English, unless `app.messages.default-locale` says otherwise.
    pub fn new(messages: &Messages) -> Self {
        let default = match messages.default_locale() {
            "" => "en",
            locale => locale,
        };
        let names = [default].into_iter().chain(messages.locales());
        Self(names.map(|name| (name.to_owned(), locales::tag(name).into())).collect())
    }

    /// Looks at the query parameter, then at the cookie of the same name, and then at `Accept-Language`.
    pub fn choose(&self, head: &Parts, parameter: &str) -> ChosenLocale {
        let default = || self.0[0].clone();
        if self.0.len() == 1 {
            return ChosenLocale {
                tag: default(),
                is_from_query: false,
            };
        }
        let from_query = self.find_in_query(head, parameter);
        ChosenLocale {
            is_from_query: from_query.is_some(),
            tag: from_query
                .or_else(|| self.find(&cookies::get(&head.headers, parameter)?))
                .or_else(|| self.find_accepted(head))
                .unwrap_or_else(default),
        }
    }

    fn find_in_query(&self, head: &Parts, parameter: &str) -> Option<Arc<str>> {
        let query = head.uri.query().filter(|_| !parameter.is_empty())?;
        let (_, requested) = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == parameter)?;
        self.find(&requested)
    }

    /// Among equal weights, the first wins.
    fn find_accepted(&self, head: &Parts) -> Option<Arc<str>> {
        weighted(&head.headers, ACCEPT_LANGUAGE)
            .filter(|(_, weight)| *weight > 0)
            .filter_map(|(requested, weight)| Some((self.find(requested)?, weight)))
            .min_by_key(|(_, weight)| Reverse(*weight))
            .map(|(tag, _)| tag)
    }

    /// For `de-CH`, tries that, then `de`, and then any `de-…` that is not in another script.
    fn find(&self, requested: &str) -> Option<Arc<str>> {
        let requested = locales::normalise(requested);
        let fallback = || locales::fallbacks(&requested).iter().find_map(|name| self.0.get(name));
        let related = || {
            let related = self
                .0
                .iter()
                .filter(|(name, _)| locales::are_compatible(name, &requested));
            related.map(|(_, tag)| tag).min()
        };
        self.0.get(&requested).or_else(fallback).or_else(related).cloned()
    }
}
