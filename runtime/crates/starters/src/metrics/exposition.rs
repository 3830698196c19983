//! Formats readings for Prometheus, and as the JSON of Spring Boot's `metrics` endpoint.

use std::collections::{BTreeMap, BTreeSet};

use indexmap::IndexMap;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use serde_json::{Value, json};

use wasmboot_core::context::{Measure, Meter, Reading};

pub const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Adds the unit and a counter's `total`, so that `http.server.requests` becomes `http_server_requests_seconds`.
fn prometheus_name(meter: &Meter, measure: &Measure) -> String {
    let mut words: Vec<&str> = meter.name.split('.').collect();
    if !meter.unit.is_empty() {
        words.push(meter.unit);
    }
    if matches!(measure, Measure::Counter(_)) {
        words.push("total");
    }
    words.join("_")
}

/// Encodes readings in Prometheus's text format.
pub fn to_prometheus(readings: &[Reading]) -> Result<String, prometheus::Error> {
    let mut families: BTreeMap<String, MetricFamily> = BTreeMap::new();
    for Reading { meter, tags, measure } in readings {
        let (kind, mut metric) = to_metric(measure);
        metric.set_label(tags.iter().map(to_label).collect());
        let name = prometheus_name(meter, measure);
        let family = families.entry(name.clone()).or_default();
        family.set_name(name);
        family.set_help(meter.description.to_owned());
        family.set_field_type(kind);
        family.mut_metric().push(metric);
    }
    let families: Vec<_> = families.into_values().collect();
    prometheus::TextEncoder::new().encode_to_string(&families)
}

fn to_label((key, value): &(String, String)) -> LabelPair {
    let mut label = LabelPair::default();
    label.set_name(key.replace('.', "_"));
    label.set_value(value.clone());
    label
}

fn to_metric(measure: &Measure) -> (MetricType, Metric) {
    let mut metric = Metric::default();
    let kind = match measure {
        Measure::Counter(value) => {
            let mut counter = Counter::default();
            counter.set_value(*value);
            metric.set_counter(counter);
            MetricType::COUNTER
        }
        Measure::Gauge(value) => {
            let mut gauge = Gauge::default();
            gauge.set_value(*value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        }
        Measure::Timer {
            count, total, buckets, ..
        } => {
            let bucket = |&(bound, count): &(f64, u64)| {
                let mut bucket = Bucket::default();
                bucket.set_upper_bound(bound);
                bucket.set_cumulative_count(count);
                bucket
            };
            let mut histogram = Histogram::default();
            histogram.set_sample_count(*count);
            histogram.set_sample_sum(*total);
            histogram.set_bucket(buckets.iter().map(bucket).collect());
            metric.set_histogram(histogram);
            MetricType::HISTOGRAM
        }
    };
    (kind, metric)
}

/// The body of `/actuator/metrics`.
pub fn names(readings: &[Reading]) -> Value {
    let names: BTreeSet<_> = readings.iter().map(|reading| &reading.meter.name).collect();
    json!({ "names": names })
}

/// The body of `/actuator/metrics/NAME`: the sum of the metric's series that have all of `required_tags`.
/// Returns `None` if there is no such series.
pub fn describe(readings: &[Reading], name: &str, required_tags: &[(String, String)]) -> Option<Value> {
    let has_tags = |reading: &Reading| required_tags.iter().all(|tag| reading.tags.contains(tag));
    let series: Vec<&Reading> = readings
        .iter()
        .filter(|reading| reading.meter.name == name && has_tags(reading))
        .collect();
    let meter = &series.first()?.meter;

    let mut statistics: IndexMap<&str, f64> = IndexMap::new();
    let mut available_tags: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for reading in &series {
        match reading.measure {
            Measure::Counter(count) => *statistics.entry("COUNT").or_default() += count,
            Measure::Gauge(value) => *statistics.entry("VALUE").or_default() += value,
            Measure::Timer { count, total, max, .. } => {
                *statistics.entry("COUNT").or_default() += count as f64;
                *statistics.entry("TOTAL_TIME").or_default() += total;
                let overall_max = statistics.entry("MAX").or_default();
                *overall_max = overall_max.max(max);
            }
        }
        for (key, value) in reading.tags.iter().filter(|tag| !required_tags.contains(tag)) {
            available_tags.entry(key).or_default().insert(value);
        }
    }

    let mut body = json!({ "name": name, "description": meter.description });
    if !meter.unit.is_empty() {
        body["baseUnit"] = meter.unit.into();
    }
    body["measurements"] = statistics
        .iter()
        .map(|(statistic, value)| json!({ "statistic": statistic, "value": value }))
        .collect();
    body["availableTags"] = available_tags
        .iter()
        .map(|(tag, values)| json!({ "tag": tag, "values": values }))
        .collect();
    Some(body)
}
