//! Answers `wasmboot:actuator/metrics`. A bean's series all have its name as a tag, and are bounded in number and size.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;

use async_trait::async_trait;
use indexmap::IndexMap;

use super::{Metrics, Timer};
use wasmboot_config::tenancy::{self, Charge};
use wasmboot_core::context::{HostCall, HostInterface, Measure, Meter, Reading, lock};
use wasmboot_sandbox::Values;

const MOST_SERIES: usize = 1000;
/// At most, with its tags.
const SERIES_BYTES: usize = 4 << 10;
const MOST_TAGS: usize = 8;
const LONGEST_TEXT: usize = 128;
const MOST_WARNINGS: usize = 20;
const HOSTS_PREFIXES: [&str; 5] = ["application", "cache", "http", "process", "wasmboot"];
/// Prometheus adds these to names, so one that had them already could be taken for another metric.
const ENDINGS: [&str; 5] = ["total", "count", "sum", "bucket", "seconds"];

type Tags = Vec<(String, String)>;

#[derive(Default)]
pub(super) struct Own(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each name with the function that made it, and its series.
    metrics: IndexMap<String, (String, IndexMap<Tags, Series>)>,
    /// By bean: its number of series, and the names that it has been warned about.
    beans: HashMap<String, (usize, HashSet<String>)>,
    held: Vec<Charge>,
}

enum Series {
    Count(f64),
    Level(f64),
    Times(Timer),
}

#[async_trait]
impl HostInterface for Metrics {
    async fn call(&self, call: HostCall<'_>) -> Result<Values, String> {
        let (Some(recorded), Some(bean)) = (&self.0, call.caller.bean().map(|bean| bean.name())) else {
            return Ok(Values::default());
        };
        let [shape, _] = call.signature.shapes();
        let arguments: Vec<_> = call.arguments.view(shape).fields().map(|(_, value)| value).collect();
        let cut = |text: &str| text[..text.ceil_char_boundary(LONGEST_TEXT + 1)].to_owned();
        let pairs = arguments[1].items().take(MOST_TAGS + 1).filter_map(|pair| {
            let mut texts = pair.fields().map(|(_, text)| cut(text.text()));
            texts.next().zip(texts.next())
        });
        let (name, value) = (
            cut(arguments[0].text()),
            serde_json::to_value(arguments[2]).ok().and_then(|value| value.as_f64()),
        );
        let mut state = lock(&recorded.own.0);
        if let Err(reason) = state.record(bean, call.name, &name, pairs.collect(), value) {
            let (_, warned) = state.beans.entry(bean.to_owned()).or_default();
            if warned.len() < MOST_WARNINGS && warned.insert(name.clone()) {
                tracing::warn!(bean, "A value of the metric {name:?} is left out: {reason}");
            }
        }
        Ok(Values::default())
    }
}

fn is_name(text: &str) -> bool {
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit());
    text.len() <= LONGEST_TEXT && text.starts_with(|c: char| c.is_ascii_lowercase()) && text.split('.').all(is_word)
}

fn check(name: &str, tags: &Tags) -> Result<(), String> {
    let (first, last) = (
        name.split('.').next().unwrap_or_default(),
        name.rsplit('.').next().unwrap_or_default(),
    );
    let is_wrong = |(key, _): &&(String, String)| !is_name(key) || ["bean", "le", "quantile"].contains(&key.as_str());
    Err(match tags.iter().find(is_wrong) {
        _ if !is_name(name) => "write its name as lower-case words with dots between, such as orders.placed".to_owned(),
        _ if HOSTS_PREFIXES.contains(&first) => format!("the names that begin with `{first}` are wasmboot's"),
        _ if ENDINGS.contains(&last) => format!("take `{last}` off its name, since Prometheus adds such endings"),
        _ if tags.len() > MOST_TAGS => format!("it has more than {MOST_TAGS} tags"),
        Some((key, _)) => format!(
            "{key:?} cannot be a tag; write lower-case words with dots between, other than bean, le and quantile"
        ),
        _ if tags.windows(2).any(|pair| pair[0].0 == pair[1].0) => "it has a tag twice".to_owned(),
        _ if tags.iter().any(|(_, value)| value.len() > LONGEST_TEXT) => {
            format!("a tag's value is longer than {LONGEST_TEXT} bytes")
        }
        None => return Ok(()),
    })
}

impl State {
    fn record(
        &mut self,
        bean: &str,
        function: &str,
        name: &str,
        mut tags: Tags,
        value: Option<f64>,
    ) -> Result<(), String> {
        tags.sort();
        check(name, &tags)?;
        let value = value.ok_or("it is not a finite number")?;
        if value < 0.0 && function != "gauge" {
            return Err("it is negative".to_owned());
        }
        // To Prometheus, a tag without a value is none.
        tags.retain(|(_, value)| !value.is_empty());
        tags.insert(0, ("bean".to_owned(), bean.to_owned()));
        let known = self.metrics.get(name);
        if let Some((first, _)) = known.filter(|(first, _)| first != function) {
            return Err(format!("`{first}` made that metric, and this is `{function}`"));
        }
        if !known.is_some_and(|(_, all)| all.contains_key(&tags)) {
            let (count, _) = self.beans.entry(bean.to_owned()).or_default();
            if *count >= MOST_SERIES {
                return Err(format!(
                    "the bean has {MOST_SERIES} series already; keep ids out of names and tags"
                ));
            }
            self.held
                .push(tenancy::charge_memory(SERIES_BYTES).map_err(|exceeded| exceeded.to_string())?);
            *count += 1;
        }
        let (_, all) = self
            .metrics
            .entry(name.to_owned())
            .or_insert_with(|| (function.to_owned(), IndexMap::new()));
        let new = || match function {
            "count" => Series::Count(0.0),
            "gauge" => Series::Level(0.0),
            _ => Series::Times(Timer::default()),
        };
        match all.entry(tags).or_insert_with(new) {
            Series::Count(count) => *count += value,
            Series::Level(level) => *level = value,
            Series::Times(timer) => timer.record(value),
        }
        Ok(())
    }
}

impl Own {
    pub fn measure(&self, readings: &mut Vec<Reading>) {
        for (name, (_, all)) in &lock(&self.0).metrics {
            readings.extend(all.iter().map(|(tags, series)| {
                let (unit, measure) = match series {
                    Series::Count(count) => ("", Measure::Count(*count)),
                    Series::Level(level) => ("", Measure::Level(*level)),
                    Series::Times(timer) => ("seconds", timer.read()),
                };
                let meter = Meter {
                    name: name.clone().into(),
                    unit,
                    description: "A bean's own.",
                };
                Reading {
                    meter,
                    tags: tags.clone(),
                    measure,
                }
            }));
        }
    }
}
