//! The metrics that beans record through `wasmboot:actuator/metrics`.
//!
//! Each series has its bean's name as a tag. A guest controls the names and the tags, so their number and size are bounded.

use std::collections::{HashMap, HashSet};

use indexmap::IndexMap;
use parking_lot::Mutex;

use super::timer::Histogram;
use wasmboot_config::policy::{Charge, QuotaExceeded};
use wasmboot_core::context::{Bean, HostCall, Measure, Meter, Reading};
use wasmboot_sandbox::ValueRef;

const MAX_SERIES_PER_BEAN: usize = 1000;
/// An upper bound for the memory of one series with its tags.
const SERIES_BYTES: usize = 4 << 10;
const MAX_TAGS: usize = 8;
/// The limit for a name, a tag's key and a tag's value.
const MAX_TEXT_BYTES: usize = 128;
const MAX_WARNINGS_PER_BEAN: usize = 20;
const RESERVED_PREFIXES: [&str; 5] = ["application", "cache", "http", "process", "wasmboot"];
/// Prometheus appends these to names, so a name that ends in one could collide with another metric.
const RESERVED_SUFFIXES: [&str; 5] = ["total", "count", "sum", "bucket", "seconds"];
const RESERVED_TAGS: [&str; 3] = ["bean", "le", "quantile"];

type Tags = Vec<(String, String)>;

#[derive(Default)]
pub(super) struct CustomMetrics(Mutex<State>);

#[derive(Default)]
struct State {
    metrics: IndexMap<String, Metric>,
    beans: HashMap<String, BeanUsage>,
    memory: Vec<Charge>,
}

struct Metric {
    /// The function that first recorded it: `count`, `gauge` or `time`.
    function: String,
    series: IndexMap<Tags, Series>,
}

#[derive(Default)]
struct BeanUsage {
    series_count: usize,
    /// The names of the metrics about which the log has a warning.
    warned_about: HashSet<String>,
}

enum Series {
    Counter(f64),
    Gauge(f64),
    Timer(Box<Histogram>),
}

/// One call of the interface.
struct Sample<'a> {
    bean: &'a Bean,
    function: &'a str,
    name: &'a str,
    tags: Tags,
    /// `None` for NaN and the infinities.
    value: Option<f64>,
}

/// Why a sample is not recorded.
#[derive(Debug, thiserror::Error)]
enum InvalidSample {
    #[error("write its name as lower-case words with dots between, such as orders.placed")]
    MalformedName,
    #[error("the names that begin with `{0}` are wasmboot's")]
    ReservedPrefix(String),
    #[error("take `{0}` off its name, since Prometheus adds such endings")]
    ReservedSuffix(String),
    #[error("it has more than {MAX_TAGS} tags")]
    TooManyTags,
    #[error("{0:?} cannot be a tag; write lower-case words with dots between, other than bean, le and quantile")]
    InvalidTagKey(String),
    #[error("it has a tag twice")]
    DuplicateTag,
    #[error("a tag's value is longer than {MAX_TEXT_BYTES} bytes")]
    TagValueTooLong,
    #[error("it is not a finite number")]
    NotFinite,
    #[error("it is negative")]
    Negative,
    #[error("`{first}` made that metric, and this is `{now}`")]
    OtherKind { first: String, now: String },
    #[error("the bean has {MAX_SERIES_PER_BEAN} series already; keep ids out of names and tags")]
    TooManySeries,
    #[error(transparent)]
    OverQuota(#[from] QuotaExceeded),
}

impl CustomMetrics {
    /// Records the call's value. An invalid one is dropped with a warning, and never fails the call.
    pub fn record(&self, bean: &Bean, call: &HostCall<'_>) {
        let [parameters, _] = call.signature.shapes();
        let arguments: Vec<_> = call
            .arguments
            .view(parameters)
            .fields()
            .map(|(_, value)| value)
            .collect();
        let [name, tags, value] = arguments[..] else { return };
        let name = bounded_text(name);
        let sample = Sample {
            bean,
            function: call.name,
            name: &name,
            tags: tags.items().take(MAX_TAGS + 1).filter_map(read_tag).collect(),
            value: serde_json::to_value(value).ok().and_then(|value| value.as_f64()),
        };

        let mut state = self.0.lock();
        if let Err(reason) = state.record(sample) {
            let warned_about = &mut state.beans.entry(bean.name().to_owned()).or_default().warned_about;
            if warned_about.len() < MAX_WARNINGS_PER_BEAN && warned_about.insert(name.clone()) {
                tracing::warn!(
                    bean = bean.name(),
                    "A value of the metric {name:?} is left out: {reason}"
                );
            }
        }
    }

    pub fn measure(&self, readings: &mut Vec<Reading>) {
        for (name, metric) in &self.0.lock().metrics {
            for (tags, series) in &metric.series {
                let (unit, measure) = match series {
                    Series::Counter(count) => ("", Measure::Counter(*count)),
                    Series::Gauge(value) => ("", Measure::Gauge(*value)),
                    Series::Timer(timer) => ("seconds", Histogram::sum([&**timer])),
                };
                let meter = Meter {
                    name: name.clone().into(),
                    unit,
                    description: "A bean's own.",
                };
                let tags = tags.clone();
                readings.push(Reading { meter, tags, measure });
            }
        }
    }
}

/// Copies just enough of a string that one which is too long is still found to be.
fn bounded_text(value: ValueRef<'_>) -> String {
    let text = value.text();
    text[..text.ceil_char_boundary(MAX_TEXT_BYTES + 1)].to_owned()
}

fn read_tag(pair: ValueRef<'_>) -> Option<(String, String)> {
    let mut texts = pair.fields().map(|(_, text)| bounded_text(text));
    Some((texts.next()?, texts.next()?))
}

fn is_well_formed(name: &str) -> bool {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit());
    name.len() <= MAX_TEXT_BYTES && name.starts_with(|c: char| c.is_ascii_lowercase()) && name.split('.').all(is_word)
}

fn check_name(name: &str) -> Result<(), InvalidSample> {
    if !is_well_formed(name) {
        return Err(InvalidSample::MalformedName);
    }
    let first_word = name.split('.').next().unwrap_or_default();
    if RESERVED_PREFIXES.contains(&first_word) {
        return Err(InvalidSample::ReservedPrefix(first_word.to_owned()));
    }
    let last_word = name.rsplit('.').next().unwrap_or_default();
    if RESERVED_SUFFIXES.contains(&last_word) {
        return Err(InvalidSample::ReservedSuffix(last_word.to_owned()));
    }
    Ok(())
}

/// The tags must be sorted.
fn check_tags(tags: &Tags) -> Result<(), InvalidSample> {
    if tags.len() > MAX_TAGS {
        return Err(InvalidSample::TooManyTags);
    }
    for (key, _) in tags {
        if !is_well_formed(key) || RESERVED_TAGS.contains(&key.as_str()) {
            return Err(InvalidSample::InvalidTagKey(key.clone()));
        }
    }
    if tags.windows(2).any(|pair| pair[0].0 == pair[1].0) {
        return Err(InvalidSample::DuplicateTag);
    }
    if tags.iter().any(|(_, value)| value.len() > MAX_TEXT_BYTES) {
        return Err(InvalidSample::TagValueTooLong);
    }
    Ok(())
}

impl State {
    fn record(&mut self, sample: Sample<'_>) -> Result<(), InvalidSample> {
        let Sample {
            bean,
            function,
            name,
            mut tags,
            value,
        } = sample;
        check_name(name)?;
        tags.sort();
        check_tags(&tags)?;
        let value = value.ok_or(InvalidSample::NotFinite)?;
        if value < 0.0 && function != "gauge" {
            return Err(InvalidSample::Negative);
        }
        // Prometheus treats a tag with an empty value as absent.
        tags.retain(|(_, value)| !value.is_empty());
        tags.insert(0, ("bean".to_owned(), bean.name().to_owned()));

        let existing = self.metrics.get(name);
        if let Some(metric) = existing.filter(|metric| metric.function != function) {
            return Err(InvalidSample::OtherKind {
                first: metric.function.clone(),
                now: function.to_owned(),
            });
        }
        if !existing.is_some_and(|metric| metric.series.contains_key(&tags)) {
            self.reserve_series(bean)?;
        }
        let metric = self.metrics.entry(name.to_owned()).or_insert_with(|| Metric {
            function: function.to_owned(),
            series: IndexMap::new(),
        });
        let series = metric.series.entry(tags).or_insert_with(|| match function {
            "count" => Series::Counter(0.0),
            "gauge" => Series::Gauge(0.0),
            _ => Series::Timer(Box::default()),
        });
        match series {
            Series::Counter(count) => *count += value,
            Series::Gauge(current) => *current = value,
            Series::Timer(timer) => timer.record(value),
        }
        Ok(())
    }

    fn reserve_series(&mut self, bean: &Bean) -> Result<(), InvalidSample> {
        let usage = self.beans.entry(bean.name().to_owned()).or_default();
        if usage.series_count >= MAX_SERIES_PER_BEAN {
            return Err(InvalidSample::TooManySeries);
        }
        self.memory.push(bean.policy().charge_memory(SERIES_BYTES)?);
        usage.series_count += 1;
        Ok(())
    }
}
