//! Counts times in buckets, without a lock.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use prometheus::core::Metric;
use prometheus::{Histogram, HistogramOpts};

use wasmboot_core::context::Measure;

/// In seconds.
const BOUNDS: [f64; 14] = [
    0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0,
];

pub(super) struct Timer {
    histogram: Histogram,
    /// For even and for odd minutes: the minute in the upper half, and the bits of its longest time as an `f32`.
    longest: [AtomicU64; 2],
}

fn minute(now: Instant) -> u64 {
    static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);
    now.saturating_duration_since(*FIRST).as_secs() / 60
}

impl Default for Timer {
    fn default() -> Self {
        let options = HistogramOpts::new("timer", "timer").buckets(BOUNDS.to_vec());
        Self {
            histogram: Histogram::with_opts(options).expect("the name and the bounds are valid"),
            longest: Default::default(),
        }
    }
}

impl Timer {
    pub fn record_since(&self, began: Instant) {
        let now = Instant::now();
        self.record_at(now, (now - began).as_secs_f64());
    }

    /// The time is not negative.
    pub fn record(&self, seconds: f64) {
        self.record_at(Instant::now(), seconds);
    }

    fn record_at(&self, now: Instant, seconds: f64) {
        self.histogram.observe(seconds);
        let minute = minute(now);
        let (longest, own) = (
            &self.longest[minute as usize % 2],
            minute << 32 | u64::from((seconds as f32).abs().to_bits()),
        );
        if longest.load(Relaxed) < own {
            longest.fetch_max(own, Relaxed);
        }
    }

    pub fn read(&self) -> Measure {
        let metric = self.histogram.metric();
        let histogram = metric.get_histogram();
        let recent = self
            .longest
            .iter()
            .map(|longest| longest.load(Relaxed))
            .filter(|longest| (longest >> 32) + 1 >= minute(Instant::now()));
        Measure::Times {
            count: histogram.get_sample_count(),
            total: histogram.get_sample_sum(),
            longest: recent
                .map(|longest| f32::from_bits(longest as u32).into())
                .fold(0.0, f64::max),
            buckets: histogram
                .get_bucket()
                .iter()
                .map(|bucket| (bucket.upper_bound(), bucket.cumulative_count()))
                .collect(),
        }
    }
}
