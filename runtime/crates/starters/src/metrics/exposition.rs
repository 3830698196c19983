//! Readings as Prometheus scrapes them, and as Spring Boot's `metrics` endpoint shows them.

use std::collections::{BTreeMap, BTreeSet};

use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use serde_json::{Value, json};

use wasmboot_core::context::{Measure, Meter, Reading};

pub const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

/// `http.server.requests` is `http_server_requests_seconds`.
fn prometheus_name(meter: &Meter, measure: &Measure) -> String {
    let ending = if matches!(measure, Measure::Count(_)) {
        "total"
    } else {
        ""
    };
    let parts = meter.name.split('.').chain([meter.unit, ending]);
    Vec::from_iter(parts.filter(|part| !part.is_empty())).join("_")
}

pub fn to_prometheus(readings: &[Reading]) -> Result<String, String> {
    let mut families: BTreeMap<String, MetricFamily> = BTreeMap::new();
    for Reading { meter, tags, measure } in readings {
        let (name, (kind, mut metric)) = (prometheus_name(meter, measure), to_metric(measure));
        let label = |(key, value): &(String, String)| {
            let mut label = LabelPair::default();
            label.set_name(key.replace('.', "_"));
            label.set_value(value.clone());
            label
        };
        metric.set_label(tags.iter().map(label).collect());
        let family = families.entry(name.clone()).or_default();
        family.set_name(name);
        family.set_help(meter.description.to_owned());
        family.set_field_type(kind);
        family.mut_metric().push(metric);
    }
    let encoded = prometheus::TextEncoder::new().encode_to_string(&Vec::from_iter(families.into_values()));
    encoded.map_err(|error| error.to_string())
}

fn to_metric(measure: &Measure) -> (MetricType, Metric) {
    let mut metric = Metric::default();
    let kind = match measure {
        Measure::Count(value) => {
            let mut counter = Counter::default();
            counter.set_value(*value);
            metric.set_counter(counter);
            MetricType::COUNTER
        }
        Measure::Level(value) => {
            let mut gauge = Gauge::default();
            gauge.set_value(*value);
            metric.set_gauge(gauge);
            MetricType::GAUGE
        }
        Measure::Times {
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

pub fn names(readings: &[Reading]) -> Value {
    json!({ "names": BTreeSet::from_iter(readings.iter().map(|reading| &reading.meter.name)) })
}

/// The sum of a metric's series that have all these tags, if there are any.
pub fn describe(readings: &[Reading], name: &str, wanted: &[(String, String)]) -> Option<Value> {
    let is_wanted =
        |reading: &&Reading| reading.meter.name == name && wanted.iter().all(|tag| reading.tags.contains(tag));
    let series: Vec<&Reading> = readings.iter().filter(is_wanted).collect();
    let meter = &series.first()?.meter;
    let (mut sums, mut tags) = (
        indexmap::IndexMap::<&str, f64>::new(),
        BTreeMap::<&str, BTreeSet<&str>>::new(),
    );
    for reading in &series {
        let statistics = match reading.measure {
            Measure::Count(count) => vec![("COUNT", count)],
            Measure::Level(level) => vec![("VALUE", level)],
            Measure::Times {
                count, total, longest, ..
            } => vec![("COUNT", count as f64), ("TOTAL_TIME", total), ("MAX", longest)],
        };
        for (statistic, value) in statistics {
            let sum = sums.entry(statistic).or_default();
            *sum = if statistic == "MAX" {
                sum.max(value)
            } else {
                *sum + value
            };
        }
        for (key, value) in reading.tags.iter().filter(|tag| !wanted.contains(tag)) {
            tags.entry(key).or_default().insert(value);
        }
    }
    let mut described = json!({ "name": name, "description": meter.description });
    if !meter.unit.is_empty() {
        described["baseUnit"] = meter.unit.into();
    }
    described["measurements"] = sums
        .iter()
        .map(|(statistic, value)| json!({ "statistic": statistic, "value": value }))
        .collect();
    described["availableTags"] = tags
        .iter()
        .map(|(tag, values)| json!({ "tag": tag, "values": values }))
        .collect();
    Some(described)
}
