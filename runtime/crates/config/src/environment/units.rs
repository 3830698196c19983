//! Durations, sizes, booleans and numbers as people write them.

const SECOND: i128 = 1_000_000_000;
pub(super) const MILLISECOND: i128 = SECOND / 1000;

/// Each error completes "… is not a duration: " or the like.
type Parsed<T> = Result<T, &'static str>;

const OUT_OF_RANGE: &str = "it is out of range";

pub(super) fn duration_unit(unit: &str) -> Option<i128> {
    Some(match unit {
        "ns" => 1,
        "us" | "µs" | "μs" => 1000,
        "ms" => MILLISECOND,
        "s" | "sec" => SECOND,
        "m" | "min" => 60 * SECOND,
        "h" => 3600 * SECOND,
        "d" => 86_400 * SECOND,
        _ => return None,
    })
}

/// Every unit is a power of 1,024, as in Spring.
pub(super) fn size_unit(unit: &str) -> Option<i128> {
    if unit == "b" {
        return Some(1);
    }
    let power = ["k", "m", "g", "t"].iter().position(|letter| {
        unit.strip_prefix(letter)
            .is_some_and(|rest| ["", "b", "i", "ib"].contains(&rest))
    })?;
    Some(1 << (10 * (power + 1)))
}

/// Parses a duration into nanoseconds. `default_unit` is the nanoseconds that a number without a unit counts in.
pub(super) fn duration(text: &str, default_unit: i128) -> Parsed<i128> {
    const FORM: &str = "write a number and a unit (ns, us, ms, s, m, h, d), such as 30s or 1h30m";
    let text = text.trim().to_lowercase();
    let (sign, text) = split_sign(&text);
    let nanos = match text.strip_prefix('p') {
        Some(iso) => iso_duration(iso).ok_or(FORM)?,
        None => sum(text, default_unit, duration_unit, FORM)?,
    };
    i64::try_from(nanos / SECOND).map_err(|_| OUT_OF_RANGE)?;
    Ok(sign * nanos)
}

/// Parses ISO 8601 after its `P`: days, then `T` and hours, minutes and seconds.
fn iso_duration(text: &str) -> Option<i128> {
    let part = |text: &str, units: &[&str]| {
        let unit = |unit: &str| duration_unit(unit).filter(|_| units.contains(&unit));
        let has_unit = text.ends_with(char::is_alphabetic);
        sum(text, 0, unit, "").ok().filter(|_| has_unit)
    };
    match text.split_once('t') {
        None => part(text, &["d"]),
        Some(("", time)) => part(time, &["h", "m", "s"]),
        Some((days, time)) => Some(part(days, &["d"])? + part(time, &["h", "m", "s"])?),
    }
}

/// Parses a size into bytes. `default_unit` is the bytes that a number without a unit counts in.
pub(super) fn size(text: &str, default_unit: i128) -> Parsed<i64> {
    const FORM: &str = "write a number and a unit (B, KiB, MiB, GiB, TiB), such as 64MiB";
    let text = text.trim().to_lowercase();
    let (sign, text) = split_sign(&text);
    i64::try_from(sign * sum(text, default_unit, size_unit, FORM)?).map_err(|_| OUT_OF_RANGE)
}

fn split_sign(text: &str) -> (i128, &str) {
    match text.strip_prefix('-') {
        Some(rest) => (-1, rest),
        None => (1, text.strip_prefix('+').unwrap_or(text)),
    }
}

/// Parses one number without a unit, or a sum of amounts with decreasing units.
fn sum(text: &str, default_unit: i128, unit_of: impl Fn(&str) -> Option<i128>, form: &'static str) -> Parsed<i128> {
    refuse_comma(text)?;
    let mut rest = text;
    let mut total = 0;
    let mut previous = i128::MAX;
    loop {
        let (number, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.');
        let (unit, after) = split_while(after.trim_start(), char::is_alphabetic);
        let unit = match unit {
            "" if number == text => default_unit,
            _ => unit_of(unit).filter(|unit| *unit < previous).ok_or(form)?,
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
        if whole.is_empty() || fraction.is_empty() || fraction.contains('.') {
            return Err(form);
        }
        let fraction = &fraction[..fraction.len().min(18)];
        let whole: i64 = whole.parse().map_err(|_| OUT_OF_RANGE)?;
        let digits: i128 = fraction.parse().map_err(|_| form)?;
        total += i128::from(whole) * unit + digits * unit / 10_i128.pow(fraction.len() as u32);
        rest = after.trim_start();
        previous = unit;
        if rest.is_empty() {
            return Ok(total);
        }
    }
}

fn split_while(text: &str, keep: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !keep(c)).unwrap_or(text.len()))
}

fn refuse_comma(text: &str) -> Parsed<()> {
    let between_digits = |three: &[u8]| three[0].is_ascii_digit() && three[1] == b',' && three[2].is_ascii_digit();
    if text.as_bytes().windows(3).any(between_digits) {
        return Err("a comma could be a decimal comma or separate thousands; write 1.5 or 1500");
    }
    Ok(())
}

pub fn boolean(text: &str) -> Parsed<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err("write true or false"),
    }
}

pub(super) fn integer(text: &str) -> Parsed<i128> {
    refuse_comma(text)?;
    let digits = text.trim().replace('_', "");
    digits.parse().map_err(|_| "write digits only")
}

pub(super) fn number(text: &str) -> Parsed<f64> {
    refuse_comma(text)?;
    let number = text.trim().replace('_', "").parse::<f64>().ok();
    number
        .filter(|number| number.is_finite())
        .ok_or("write digits with a decimal point, such as 1.5")
}
