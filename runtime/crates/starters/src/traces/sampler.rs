//! Decides which traces are recorded.

use wasmboot_config::diagnostics::Trace;

/// W3C Trace Context expects this many of the lowest bits of a trace's id to be random.
const RANDOM_BITS: u32 = 56;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Sampler {
    /// The share of traces that is recorded, from 0 to 1.
    pub probability: f64,
    /// Whether a span that has a parent follows the parent's decision, so that `probability` applies only to new traces.
    pub is_parent_based: bool,
}

impl Sampler {
    /// The decision depends only on the trace's id and the parent, so it is the same for all spans of a trace.
    pub fn samples(self, trace_id: u128, parent: Option<&Trace>) -> bool {
        match parent {
            Some(parent) if self.is_parent_based => parent.is_sampled,
            _ => {
                let range = 1_u64 << RANDOM_BITS;
                trace_id as u64 % range < (self.probability * range as f64) as u64
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_share_of_sampled_traces_is_the_probability() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut ids = vec![1, u128::MAX];
        ids.extend((0..9_998).map(|_| random.u128(1..)));
        let count = |probability| {
            let sampler = Sampler {
                probability,
                is_parent_based: true,
            };
            ids.iter().filter(|id| sampler.samples(**id, None)).count()
        };
        assert_eq!([count(0.0), count(1.0)], [0, 10_000]);
        assert!((2_300..2_700).contains(&count(0.25)));
    }
}
