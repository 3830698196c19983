//! A lock-free histogram of durations, which also tracks the recent maximum.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use prometheus::core::Metric;
use prometheus::{Histogram, HistogramOpts};

use wasmboot_core::context::Measure;

/// The buckets' upper bounds, in seconds.
const BUCKET_BOUNDS: [f64; 14] = [
    0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0,
];

pub(super) struct Timer {
    histogram: Histogram,
    /// One slot for even minutes and one for odd minutes. The upper half holds the minute, and the lower half the bits of
    /// that minute's maximum as an `f32`. So a later minute or a longer duration is a larger number.
    max_by_minute: [AtomicU64; 2],
}

/// The whole minutes since the first use of any timer.
fn minute_of(time: Instant) -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    time.saturating_duration_since(*EPOCH).as_secs() / 60
}

impl Default for Timer {
    fn default() -> Self {
        let options = HistogramOpts::new("timer", "timer").buckets(BUCKET_BOUNDS.to_vec());
        Self {
            histogram: Histogram::with_opts(options).expect("the name and the bounds are valid"),
            max_by_minute: Default::default(),
        }
    }
}

impl Timer {
    pub fn record_since(&self, started: Instant) {
        let now = Instant::now();
        self.record_at(now, (now - started).as_secs_f64());
    }

    /// `seconds` must not be negative.
    pub fn record(&self, seconds: f64) {
        self.record_at(Instant::now(), seconds);
    }

    fn record_at(&self, now: Instant, seconds: f64) {
        self.histogram.observe(seconds);
        let minute = minute_of(now);
        let slot = &self.max_by_minute[minute as usize % 2];
        // The sign bit of -0.0 would make it larger than any duration.
        let packed = minute << 32 | u64::from((seconds as f32).abs().to_bits());
        if slot.load(Relaxed) < packed {
            slot.fetch_max(packed, Relaxed);
        }
    }

    /// The longest duration of this minute and the previous one.
    fn recent_max(&self) -> f64 {
        let current_minute = minute_of(Instant::now());
        let mut max = 0.0;
        for slot in &self.max_by_minute {
            let packed = slot.load(Relaxed);
            if (packed >> 32) + 1 >= current_minute {
                max = f32::from_bits(packed as u32).max(max);
            }
        }
        max.into()
    }

    pub fn read(&self) -> Measure {
        let metric = self.histogram.metric();
        let histogram = metric.get_histogram();
        let buckets = histogram.get_bucket().iter();
        Measure::Timer {
            count: histogram.get_sample_count(),
            total: histogram.get_sample_sum(),
            max: self.recent_max(),
            buckets: buckets
                .map(|bucket| (bucket.upper_bound(), bucket.cumulative_count()))
                .collect(),
        }
    }
}
