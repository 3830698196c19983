//! `random.*`: values that differ between keys and between runs, and stay the same within a run.

/// The secret that one run's random values are derived from. Deriving them, instead of drawing
/// and remembering them, keeps the environment free of mutable state.
#[derive(Clone, Copy)]
pub(super) struct Seed([u8; 32]);

impl Seed {
    pub fn new() -> Self {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the system has a random number generator");
        Self(seed)
    }

    /// The value of `random.KIND` for one use of it, or `None` if there is no such kind.
    pub fn value(&self, kind: &str, used_by: &str) -> Option<String> {
        let hash = blake3::keyed_hash(&self.0, format!("{used_by}\0{kind}").as_bytes());
        let bits = u128::from_le_bytes(*hash.as_bytes().first_chunk()?);
        let (name, range) = kind.split_at(kind.find(['(', '[']).unwrap_or(kind.len()));
        let (min, max): (i128, i128) = match (name, range) {
            ("value", "") => return Some(format!("{bits:032x}")),
            ("uuid", "") => return Some(uuid(bits)),
            ("int", _) => (i32::MIN.into(), i32::MAX.into()),
            ("long", _) => (i64::MIN.into(), i64::MAX.into()),
            _ => return None,
        };
        let (from, until) = if range.is_empty() {
            (min, max + 1)
        } else {
            bounds(range)?
        };
        let is_valid = min <= from && from < until && until <= max + 1;
        is_valid.then(|| (from + (bits % (until - from) as u128) as i128).to_string())
    }
}

/// Parses `(10)` or `[5,10]`. The upper bound is excluded with either kind of bracket, as in Spring.
fn bounds(range: &str) -> Option<(i128, i128)> {
    let inside = range[1..].strip_suffix([')', ']'])?;
    let (from, until) = inside.split_once(',').unwrap_or(("0", inside));
    Some((from.trim().parse().ok()?, until.trim().parse().ok()?))
}

fn uuid(bits: u128) -> String {
    let version_4 = bits & !(0xf << 76) | (0x4 << 76);
    let hex = format!("{:032x}", version_4 & !(0x3 << 62) | (0x2 << 62));
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
