//! A number as its decimal digits, so that a `u64` or an amount of money is formatted without losing any.

/// This is beyond any `f64`. A larger exponent would only ask for memory.
const MAX_EXPONENT: i64 = 400;

pub(super) struct Decimal {
    pub is_negative: bool,
    /// Each is from 0 to 9.
    digits: Vec<u8>,
    /// How many of them are before the point.
    whole: usize,
}

impl Decimal {
    /// Reads `-12.5` or `1e3`, and multiplies it by ten to the power of `shift`.
    pub fn parse(text: &str, shift: i64) -> Option<Self> {
        let text = text.trim();
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let exponent: i64 = exponent.parse().ok()?;
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let digits = whole.bytes().chain(fraction.bytes());
        let digits = digits.map(|byte| byte.is_ascii_digit().then(|| byte - b'0'));
        let mut digits = digits.collect::<Option<Vec<u8>>>()?;
        if digits.is_empty() || !(-MAX_EXPONENT..=MAX_EXPONENT).contains(&exponent) {
            return None;
        }
        let point = whole.len() as i64 + exponent + shift;
        if point < 0 {
            digits.splice(0..0, vec![0; point.unsigned_abs() as usize]);
        }
        let whole = point.max(0) as usize;
        digits.resize(digits.len().max(whole), 0);
        Some(Self {
            is_negative: text.starts_with('-'),
            digits,
            whole,
        })
    }

    /// A tie goes to the even digit, as in Java.
    pub fn round(&mut self, places: usize) {
        let length = self.whole + places;
        if self.digits.len() <= length {
            return;
        }
        let dropped = self.digits.split_off(length);
        let is_tie = dropped[0] == 5 && dropped[1..].iter().all(|digit| *digit == 0);
        let is_even = self.digits.last().is_none_or(|digit| digit % 2 == 0);
        if dropped[0] < 5 || (is_tie && is_even) {
            return;
        }
        for digit in self.digits.iter_mut().rev() {
            *digit = (*digit + 1) % 10;
            if *digit != 0 {
                return;
            }
        }
        self.digits.insert(0, 1);
        self.whole += 1;
    }

    /// The digits before the point, without leading zeros.
    pub fn whole(&self) -> String {
        to_text(&self.digits[..self.whole]).trim_start_matches('0').to_owned()
    }

    /// The digits after the point, without trailing zeros.
    pub fn fraction(&self) -> String {
        to_text(&self.digits[self.whole..]).trim_end_matches('0').to_owned()
    }
}

fn to_text(digits: &[u8]) -> String {
    digits.iter().map(|digit| char::from(b'0' + digit)).collect()
}
