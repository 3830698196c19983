//! A decimal number as its digits, so that two can be compared without any rounding.

use super::value::Value;

/// `digits` has no leading or trailing zeros, so equal numbers compare equal.
#[derive(Debug, PartialEq)]
pub(super) struct Numeral {
    is_negative: bool,
    digits: String,
    /// The power of ten of its last digit.
    exponent: i64,
}

impl Numeral {
    /// Accepts any text that either database would read as a finite number.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let magnitude = exponent.strip_prefix(['-', '+']).unwrap_or(exponent);
        if whole.len() + fraction.len() == 0
            || magnitude.is_empty()
            || !(is_digits(whole) && is_digits(fraction) && is_digits(magnitude))
        {
            return None;
        }
        let exponent = i64::from(exponent.parse().unwrap_or(i32::MAX));
        let all = format!("{whole}{fraction}");
        let trailing_zeros = all.len() - all.trim_end_matches('0').len();
        let digits = all.trim_matches('0').to_owned();
        Some(Self {
            is_negative: text.starts_with('-') && !digits.is_empty(),
            exponent: if digits.is_empty() {
                0
            } else {
                exponent - fraction.len() as i64 + trailing_zeros as i64
            },
            digits,
        })
    }

    /// A float is converted through its shortest text.
    pub fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Integer(number) => Self::parse(&number.to_string()),
            Value::Real(number) => Self::parse(&format!("{number:e}")),
            Value::Text(text) => Self::parse(text),
            _ => None,
        }
    }

    /// Returns the number of decimals, which is negative for a multiple of ten.
    pub fn decimals(&self) -> i64 {
        if self.digits.is_empty() {
            i64::MIN
        } else {
            -self.exponent
        }
    }

    /// Rounds to `scale` decimals, with halves away from zero.
    pub fn rounded(self, scale: i64) -> Self {
        if self.decimals() <= scale {
            return self;
        }
        let count = self.digits.len() as i64 - (self.decimals() - scale);
        // The leading zero takes the carry of a number such as 9.99.
        let mut digits = vec![b'0'];
        if let Ok(count) = usize::try_from(count) {
            let (kept, dropped) = self.digits.as_bytes().split_at(count);
            digits.extend(kept);
            if dropped.first() >= Some(&b'5') {
                let last = digits.iter().rposition(|digit| *digit != b'9').unwrap_or_default();
                digits[last] += 1;
                digits[last + 1..].fill(b'0');
            }
        }
        let sign = if self.is_negative { "-" } else { "" };
        Self::parse(&format!("{sign}{}e{}", String::from_utf8_lossy(&digits), -scale)).unwrap_or(self)
    }

    pub fn to_f64(&self) -> f64 {
        self.scientific().parse().unwrap_or(f64::NAN)
    }

    fn scientific(&self) -> String {
        let sign = if self.is_negative { "-" } else { "" };
        format!("{sign}0{}e{}", self.digits, self.exponent)
    }

    pub fn significant_digits(&self) -> usize {
        self.digits.len()
    }

    /// Whether the nearest float of the type `F` is read back as this number.
    pub fn survives_as<F: std::str::FromStr + std::fmt::LowerExp>(&self) -> bool {
        let nearest = self.scientific().parse::<F>();
        nearest.is_ok_and(|nearest| Self::parse(&format!("{nearest:e}")).as_ref() == Some(self))
    }
}

/// Whether a number is written as no database would write it: `007`, `+49`, or with spaces around it.
pub(super) fn is_decorated(text: &str) -> bool {
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    text.trim() != text || text.starts_with('+') || matches!(unsigned.as_bytes(), [b'0', b'0'..=b'9', ..])
}
