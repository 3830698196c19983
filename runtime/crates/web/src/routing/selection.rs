//! Chooses the endpoint for a request among those whose patterns match its path.

use std::cmp::Reverse;

use super::pattern::Rank;
use super::{Pattern, PatternIndex, RequestPath};

/// Endpoints are sorted by this. A lower one is more specific.
pub(super) type Specificity = (Rank, Reverse<usize>);

pub(super) fn specificity(pattern: &Pattern) -> Specificity {
    (pattern.rank(), Reverse(pattern.constraints()))
}

/// Returns the position of the most specific pattern that matches and has a fit. Among equally specific ones the greatest
/// fit wins, and then the lowest position. Without any, it returns the greatest mismatch of the patterns that match.
pub(super) fn select<'a, Fit: Ord, Mismatch: Ord>(
    index: &PatternIndex,
    path: &RequestPath<'_>,
    pattern_at: impl Fn(usize) -> &'a Pattern,
    fit_at: impl Fn(usize) -> Result<Fit, Mismatch>,
) -> Result<usize, Option<Mismatch>> {
    let mut best: Option<(usize, Fit)> = None;
    let mut nearest_mismatch = None;
    index.for_each_candidate(path, |position| {
        if !pattern_at(position).matches(path) {
            return;
        }
        let fit = match fit_at(position) {
            Ok(fit) => fit,
            Err(mismatch) => {
                nearest_mismatch = nearest_mismatch.take().max(Some(mismatch));
                return;
            }
        };
        let precedes = |(other, other_fit): &(usize, Fit)| {
            let own = (specificity(pattern_at(position)), Reverse(&fit), position);
            own < (specificity(pattern_at(*other)), Reverse(other_fit), *other)
        };
        if best.as_ref().is_none_or(precedes) {
            best = Some((position, fit));
        }
    });
    best.map(|(position, _)| position).ok_or(nearest_mismatch)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// An endpoint's pattern, with the fit or the mismatch that it has for every request.
    type Endpoint = (Pattern, Result<u8, u8>);

    fn random_pattern(random: &mut Rng) -> Pattern {
        let mut segments = Vec::new();
        for number in 0..random.usize(1..5) {
            segments.push(match random.u8(..12) {
                0 | 1 => format!("{{v{number}}}"),
                2 => format!("{{v{number}:[ab]+}}"),
                3 => format!("a{{v{number}}}"),
                4 => random.choice(["*", "?", "*b", ""]).unwrap().to_owned(),
                _ => random.choice(["a", "b", "ab", "é"]).unwrap().to_owned(),
            });
        }
        if random.u8(..20) == 0 {
            segments.splice(0..0, vec!["a".to_owned(); 30]);
        }
        let catch_all = random.choice(["**", "{*rest}"]).unwrap().to_owned();
        match random.u8(..10) {
            0 => segments.insert(0, catch_all),
            1 | 2 => segments.push(catch_all),
            3 if random.u8(..10) == 0 => segments = vec![catch_all],
            _ => {}
        }
        Pattern::parse(&format!("/{}", segments.join("/"))).unwrap()
    }

    fn random_path(random: &mut Rng) -> String {
        let mut path = "/a".repeat(if random.u8(..10) == 0 { 30 } else { 0 });
        for _ in 0..random.usize(1..6) {
            let texts = ["a", "a", "b", "b", "ab", "c", "", "%C3%A9", "a;x=1", "a%2Fb"];
            path.extend(["/", random.choice(texts).unwrap()]);
        }
        path
    }

    /// Tries the sorted endpoints in turn, until they get less specific than one that fits.
    fn scan(endpoints: &[Endpoint], path: &RequestPath<'_>) -> Result<usize, Option<u8>> {
        let mut best: Option<(usize, u8)> = None;
        let mut nearest_mismatch = None;
        for (position, (pattern, outcome)) in endpoints.iter().enumerate() {
            if best.is_some_and(|(found, _)| specificity(&endpoints[found].0) != specificity(pattern)) {
                break;
            }
            match *outcome {
                _ if pattern.captures(path).is_none() => {}
                Ok(fit) if best.is_none_or(|(_, best_fit)| fit > best_fit) => best = Some((position, fit)),
                Ok(_) => {}
                Err(mismatch) => nearest_mismatch = nearest_mismatch.max(Some(mismatch)),
            }
        }
        best.map(|(position, _)| position).ok_or(nearest_mismatch)
    }

    #[test]
    fn the_trie_chooses_what_a_scan_does() {
        let mut outcomes = [0; 3];
        for seed in 0..200 {
            let random = &mut Rng::with_seed(seed);
            let mut endpoints: Vec<Endpoint> = Vec::new();
            for _ in 0..random.usize(1..60) {
                let number = random.u8(..3);
                let outcome = if random.u8(..3) == 0 { Err(number) } else { Ok(number) };
                endpoints.push((random_pattern(random), outcome));
            }
            endpoints.sort_by_key(|(pattern, _)| specificity(pattern));
            let index = PatternIndex::new(endpoints.iter().map(|(pattern, _)| pattern));
            for _ in 0..50 {
                let text = random_path(random);
                let path = RequestPath::parse(&text).unwrap();
                let chosen = select(&index, &path, |at| &endpoints[at].0, |at| endpoints[at].1);
                assert_eq!(chosen, scan(&endpoints, &path), "seed {seed}, {text}");
                outcomes[chosen.map_or_else(|mismatch| usize::from(mismatch.is_some()), |_| 2)] += 1;

                let matches = |at: usize| endpoints[at].0.matches(&path);
                let first = (0..endpoints.len()).find(|at| matches(*at));
                assert_eq!(index.first(&path, matches), first, "seed {seed}, {text}");
            }
        }
        assert!(outcomes.iter().all(|count| *count > 500), "{outcomes:?}");
    }

    #[test]
    fn one_of_two_thousand_routes_is_found_without_trying_another() {
        for (form, path) in [
            ("/rN", "/r1999"),
            ("/api/{tenant}/rN/{id}", "/api/acme/r1999/7"),
            ("/rN/**", "/r1999/a/b"),
            ("/**/rN", "/a/b/r1999"),
        ] {
            let pattern = |number: usize| Pattern::parse(&form.replace('N', &number.to_string())).unwrap();
            let index = PatternIndex::new(&Vec::from_iter((0..2000).map(pattern)));
            let mut candidates = Vec::new();
            index.for_each_candidate(&RequestPath::parse(path).unwrap(), |position| candidates.push(position));
            assert_eq!(candidates, [1999], "{form}");
        }
    }
}
