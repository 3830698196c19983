//! Chooses a request's locale among those that have a message bundle.

use std::cmp::Reverse;
use std::sync::Arc;

use http::header::ACCEPT_LANGUAGE;
use http::request::Parts;
use indexmap::IndexMap;

use crate::exchange::cookies;
use crate::routing::media::weighted;
use wasmboot_core::context::{Messages, locales};

pub(crate) struct Locales {
    /// Maps each bundle's name to its language tag, such as `de-CH`. The first is the default.
    tags: IndexMap<String, Arc<str>>,
    /// The host's session cookie, in a mounted application. The locale is chosen before middleware removes that cookie,
    /// and the application must learn nothing of it by giving its locale parameter the same name.
    hidden_cookie: Option<String>,
}

pub(crate) struct ChosenLocale {
    pub tag: Arc<str>,
    /// A choice in the query is remembered in a cookie.
    pub is_from_query: bool,
}

impl Locales {
    /// The bundle without a locale is taken to be English, unless `app.messages.default-locale` says otherwise.
    pub fn new(messages: &Messages, hidden_cookie: Option<&str>) -> Self {
        let default = match messages.default_locale() {
            "" => "en",
            locale => locale,
        };
        let names = [default].into_iter().chain(messages.locales());
        Self {
            tags: names.map(|name| (name.to_owned(), locales::tag(name).into())).collect(),
            hidden_cookie: hidden_cookie.map(str::to_owned),
        }
    }

    pub fn default_tag(&self) -> &str {
        &self.tags[0]
    }

    /// Looks at the query parameter, then at the cookie of the same name, and then at `Accept-Language`. Returns `None`
    /// for a request that gets the default.
    pub fn choose(&self, head: &Parts, parameter: &str) -> Option<ChosenLocale> {
        if self.tags.len() == 1 {
            return None;
        }
        let from_query = self.find_in_query(head, parameter);
        Some(ChosenLocale {
            is_from_query: from_query.is_some(),
            tag: from_query
                .or_else(|| self.find_in_cookie(head, parameter))
                .or_else(|| self.find_accepted(head))?,
        })
    }

    fn find_in_query(&self, head: &Parts, parameter: &str) -> Option<Arc<str>> {
        let query = head.uri.query().filter(|_| !parameter.is_empty())?;
        let (_, requested) = form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == parameter)?;
        self.find(&requested)
    }

    fn find_in_cookie(&self, head: &Parts, name: &str) -> Option<Arc<str>> {
        if self.hidden_cookie.as_deref() == Some(name) {
            return None;
        }
        self.find(&cookies::get(&head.headers, name)?)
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
        let fallback = || {
            locales::fallbacks(&requested)
                .iter()
                .find_map(|name| self.tags.get(name))
        };
        let related = || {
            let related = self
                .tags
                .iter()
                .filter(|(name, _)| locales::are_compatible(name, &requested));
            related.map(|(_, tag)| tag).min()
        };
        self.tags.get(&requested).or_else(fallback).or_else(related).cloned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hidden_cookie_does_not_choose_the_locale() {
        let locales = Locales {
            tags: ["en", "de"].map(|name| (name.to_owned(), Arc::from(name))).into(),
            hidden_cookie: Some("SESSION".to_owned()),
        };
        let request = http::Request::builder().header("cookie", "SESSION=de; lang=de");
        let (head, ()) = request.body(()).unwrap().into_parts();
        assert_eq!(&*locales.choose(&head, "lang").unwrap().tag, "de");
        assert!(locales.choose(&head, "SESSION").is_none());
    }
}
