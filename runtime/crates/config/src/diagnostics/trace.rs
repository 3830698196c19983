//! The position of some work in a distributed trace, as defined by W3C Trace Context.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

const MAX_STATE_LENGTH: usize = 512;

tokio::task_local! {
    static CURRENT: Trace;
}

#[derive(Debug, Clone, PartialEq)]
pub struct Trace {
    pub id: u128,
    pub span: u64,
    /// Whether its spans are recorded.
    pub is_sampled: bool,
    /// Whether the trace's origin says that its id is random. This is only passed on.
    pub is_random: bool,
    /// Other systems' `tracestate`, which is only passed on.
    pub state: Option<Arc<str>>,
}

impl Trace {
    /// The trace of the work that is running, for its log lines and its outgoing requests.
    pub fn current() -> Option<Self> {
        CURRENT.try_with(Self::clone).ok()
    }

    pub async fn scope<T>(self, work: impl Future<Output = T>) -> T {
        CURRENT.scope(self, work).await
    }

    pub fn sync_scope(self, work: impl FnOnce()) {
        CURRENT.sync_scope(self, work);
    }

    /// Returns `None` unless there is exactly one `traceparent`, and it is valid.
    pub fn from_headers(headers: &HeaderMap) -> Option<Self> {
        let mut all = headers.get_all("traceparent").iter();
        let text = all.next().filter(|_| all.next().is_none())?.to_str().ok()?;
        let mut parts = text.trim().split('-');
        let mut number = |digits| {
            let is_hex =
                |part: &&str| part.len() == digits && part.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
            u128::from_str_radix(parts.next().filter(is_hex)?, 16).ok()
        };
        let version = number(2)?;
        let id = number(32)?;
        let span = number(16)?;
        let flags = number(2)?;
        // A later version may have more fields.
        if version == 0xff || id == 0 || span == 0 || (version == 0 && parts.next().is_some()) {
            return None;
        }
        let states = headers.get_all("tracestate").iter();
        let state = Vec::from_iter(states.filter_map(|state| state.to_str().ok())).join(",");
        Some(Self {
            id,
            span: span as u64,
            is_sampled: flags & 1 == 1,
            is_random: flags & 2 == 2,
            state: truncate_state(&state),
        })
    }

    pub fn write_to(&self, headers: &mut HeaderMap) {
        let parent = format!(
            "00-{:032x}-{:016x}-{:02x}",
            self.id,
            self.span,
            u8::from(self.is_sampled) | u8::from(self.is_random) << 1
        );
        for (name, text) in [
            ("traceparent", Some(parent.as_str())),
            ("tracestate", self.state.as_deref()),
        ] {
            match text.and_then(|text| HeaderValue::from_str(text).ok()) {
                Some(value) => headers.insert(name, value),
                None => headers.remove(name),
            };
        }
    }
}

/// A state that is too long loses its entries of over 128 bytes, and then its last entries.
fn truncate_state(state: &str) -> Option<Arc<str>> {
    let mut length = 0;
    let entries = state
        .split(',')
        .filter(|entry| state.len() <= MAX_STATE_LENGTH || entry.len() <= 128);
    let fitting = entries.take_while(|entry| {
        length += entry.len() + 1;
        length <= MAX_STATE_LENGTH + 1
    });
    Some(Vec::from_iter(fitting).join(","))
        .filter(|state| !state.is_empty())
        .map(Arc::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALID: &str = "00-000102030405060708090a0b0c0d0e0f-00000000000000aa-01";

    fn read(values: &[&str]) -> Option<Trace> {
        let header = |value: &&str| ("traceparent".parse().unwrap(), value.parse().unwrap());
        Trace::from_headers(&values.iter().map(header).collect())
    }

    #[test]
    fn a_traceparent_is_written_as_it_was_read() {
        let mut headers = HeaderMap::new();
        read(&[VALID]).unwrap().write_to(&mut headers);
        assert_eq!(headers["traceparent"], VALID);
        let random = VALID.replace("-01", "-03");
        read(&[&random]).unwrap().write_to(&mut headers);
        assert_eq!(headers["traceparent"], random);
        assert_eq!(read(&[&format!("cc{}-more", &VALID[2..])]), read(&[VALID]));
    }

    #[test]
    fn a_long_state_loses_whole_entries() {
        let entry = |length: usize| format!("a={}", "b".repeat(length - 2));
        assert_eq!(truncate_state(&entry(512)).as_deref(), Some(&*entry(512)));
        let long = [entry(129), entry(128), entry(128), entry(128), entry(128)].join(",");
        assert_eq!(truncate_state(&long).as_deref(), Some(&*vec![entry(128); 3].join(",")));
    }

    #[test]
    fn an_invalid_traceparent_is_ignored() {
        let zero = format!("00-{}{}", "0".repeat(32), &VALID[35..]);
        let wrong = [
            &VALID.to_uppercase(),
            &VALID.replace("aa", "00"),
            &VALID.replace("-01", "-+1"),
            &format!("{VALID}-x"),
            &format!("ff{}", &VALID[2..]),
            &zero,
            &VALID[1..],
            "",
        ];
        for text in wrong {
            assert_eq!(read(&[text]), None, "{text}");
        }
        assert_eq!(read(&[VALID, VALID]), None);
    }
}
