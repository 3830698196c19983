//! Lock-free histograms of durations, which also track the recent maximum.
//!
//! The histogram of the crate `prometheus` makes three atomic writes and a loop for each value, to memory that all cores share.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::per_thread::PerThread;
use wasmboot_core::context::Measure;

/// The buckets' upper bounds, in seconds.
const BUCKET_BOUNDS: [f64; 14] = [
    0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 30.0,
];

#[derive(Default)]
pub(super) struct Histogram {
    /// The bits of the sum in seconds, as an `f64`.
    total: AtomicU64,
    /// One slot for even minutes and one for odd minutes. The upper half holds the minute, and the lower half the bits of
    /// that minute's maximum as an `f32`. So a later minute or a longer duration is a larger number.
    max_by_minute: [AtomicU64; 2],
    /// The last counts what is above all bounds.
    counts: [AtomicU64; BUCKET_BOUNDS.len() + 1],
}

/// A histogram that many threads record in.
#[derive(Default)]
pub(super) struct Timer(PerThread<Histogram>);

/// The whole minutes since the first use of any histogram.
fn minute_of(time: Instant) -> u64 {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    time.saturating_duration_since(*EPOCH).as_secs() / 60
}

impl Timer {
    pub fn record_since(&self, started: Instant) {
        self.0.local().record_since(started);
    }

    pub fn read(&self) -> Measure {
        Histogram::sum(self.0.all())
    }
}

impl Histogram {
    pub fn record_since(&self, started: Instant) {
        let now = Instant::now();
        self.record_at(now, (now - started).as_secs_f64());
    }

    /// `seconds` must not be negative.
    pub fn record(&self, seconds: f64) {
        self.record_at(Instant::now(), seconds);
    }

    fn record_at(&self, now: Instant, seconds: f64) {
        let bucket = BUCKET_BOUNDS.iter().take_while(|bound| **bound < seconds).count();
        self.counts[bucket].fetch_add(1, Relaxed);
        let add = |total| Some((f64::from_bits(total) + seconds).to_bits());
        _ = self.total.fetch_update(Relaxed, Relaxed, add);

        let minute = minute_of(now);
        let slot = &self.max_by_minute[minute as usize % 2];
        // The sign bit of -0.0 would make it larger than any duration.
        let packed = minute << 32 | u64::from((seconds as f32).abs().to_bits());
        if slot.load(Relaxed) < packed {
            slot.fetch_max(packed, Relaxed);
        }
    }

    pub fn snapshot(&self) -> Self {
        let copy = |value: &AtomicU64| AtomicU64::new(value.load(Relaxed));
        Self {
            total: copy(&self.total),
            max_by_minute: self.max_by_minute.each_ref().map(copy),
            counts: self.counts.each_ref().map(copy),
        }
    }

    /// The longest duration of this minute and the previous one.
    fn recent_max(&self, current_minute: u64) -> f64 {
        let mut max = 0.0;
        for slot in &self.max_by_minute {
            let packed = slot.load(Relaxed);
            if (packed >> 32) + 1 >= current_minute {
                max = f32::from_bits(packed as u32).max(max);
            }
        }
        max.into()
    }

    /// The count is made from the buckets, so the two agree even while values are being recorded.
    pub fn sum<'a>(histograms: impl IntoIterator<Item = &'a Self>) -> Measure {
        let current_minute = minute_of(Instant::now());
        let mut counts = [0; BUCKET_BOUNDS.len() + 1];
        let mut total = 0.0;
        let mut max = 0.0;
        for histogram in histograms {
            let mut cumulative = 0;
            for (sum, count) in counts.iter_mut().zip(&histogram.counts) {
                cumulative += count.load(Relaxed);
                *sum += cumulative;
            }
            total += f64::from_bits(histogram.total.load(Relaxed));
            max = histogram.recent_max(current_minute).max(max);
        }
        Measure::Timer {
            count: counts[BUCKET_BOUNDS.len()],
            total,
            max,
            buckets: BUCKET_BOUNDS.into_iter().zip(counts).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn threads_record_in_histograms_of_their_own_and_nothing_is_lost() {
        let timer = Timer::default();
        std::thread::scope(|scope| {
            for seconds in [0.25, 0.5, 64.0].repeat(30) {
                let timer = &timer;
                scope.spawn(move || {
                    for _ in 0..1000 {
                        timer.0.local().record(seconds);
                    }
                });
            }
        });
        assert!(timer.0.all().count() > 1);
        let Measure::Timer {
            count,
            total,
            max,
            buckets,
        } = timer.read()
        else {
            panic!("it is not a timer");
        };
        assert_eq!((count, total, max), (90_000, 30_000.0 * 64.75, 64.0));
        assert_eq!(buckets[8..11], [(0.1, 0), (0.25, 30_000), (0.5, 60_000)]);
        assert_eq!(buckets.last(), Some(&(30.0, 60_000)));
    }
}
