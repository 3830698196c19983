//! The styles of `{0,number,STYLE}`: `integer`, `percent`, and the patterns of Java's `DecimalFormat`.

use num_format::{Grouping, Locale};

use super::decimal::Decimal;
use super::locales;
use super::pattern::FormatError;

/// The languages that put a no-break space before the percent sign.
const SPACE_BEFORE_PERCENT: [&str; 20] = [
    "be", "bs", "cs", "da", "de", "es", "fi", "fr", "gl", "hr", "lt", "mk", "nb", "nn", "no", "ro", "ru", "sk", "sl",
    "sv",
];

#[derive(Default)]
struct Affixes {
    prefix: String,
    suffix: String,
}

#[derive(Default)]
pub(super) struct NumberStyle {
    positive: Affixes,
    /// Without these, a minus sign goes before the positive form.
    negative: Option<Affixes>,
    min_whole_digits: usize,
    min_fraction_digits: usize,
    max_fraction_digits: usize,
    /// It is 0 if the digits are not grouped.
    group_size: usize,
    /// The number is multiplied by ten to this power.
    shift: i64,
    /// Whether the style is a name and not a pattern, so that the locale decides the groups and the percent sign.
    is_named: bool,
}

impl NumberStyle {
    pub fn parse(style: &str) -> Result<Self, FormatError> {
        let named = |max_fraction_digits, shift| Self {
            min_whole_digits: 1,
            max_fraction_digits,
            group_size: 3,
            shift,
            is_named: true,
            ..Self::default()
        };
        match style.trim().to_lowercase().as_str() {
            "" => Ok(named(3, 0)),
            "integer" => Ok(named(0, 0)),
            "percent" => Ok(named(0, 2)),
            "currency" => Err(FormatError::Currency),
            _ => Self::from_pattern(style),
        }
    }

    fn from_pattern(pattern: &str) -> Result<Self, FormatError> {
        let mut reader = Reader {
            rest: pattern,
            shift: 0,
        };
        let (positive, digits) = reader.subpattern()?;
        let negative = match reader.rest.strip_prefix(';') {
            Some(rest) => {
                reader.rest = rest;
                Some(reader.subpattern()?.0)
            }
            None => None,
        };
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        let is_in_order = !whole.trim_start_matches(['#', ',']).contains('#')
            && fraction.trim_start_matches('0').chars().all(|mark| mark == '#');
        if !reader.rest.is_empty() || !is_in_order || whole.ends_with(',') {
            return Err(FormatError::DigitOrder);
        }
        // Java reads `#.##` as `0.##`.
        let implies_a_zero = digits.contains('.') && !digits.contains('0') && !whole.is_empty();
        Ok(Self {
            positive,
            negative,
            min_whole_digits: whole.matches('0').count() + usize::from(implies_a_zero),
            min_fraction_digits: fraction.matches('0').count(),
            max_fraction_digits: fraction.len(),
            group_size: whole.rsplit_once(',').map_or(0, |(_, group)| group.len()),
            shift: reader.shift,
            is_named: false,
        })
    }

    /// Returns `None` if the argument is not a number.
    pub fn format(&self, argument: &str, locale: &str) -> Option<String> {
        let mut number = Decimal::parse(argument, self.shift)?;
        number.round(self.max_fraction_digits);
        let symbols = symbols_of(locale);
        let whole = "0".repeat(self.min_whole_digits.saturating_sub(number.whole().len())) + &number.whole();
        let mut fraction = number.fraction();
        fraction += &"0".repeat(self.min_fraction_digits.saturating_sub(fraction.len()));

        let mut digits = self.grouped(&whole, symbols);
        if !fraction.is_empty() {
            digits.extend([symbols.decimal(), &fraction]);
        } else if digits.is_empty() {
            digits.push('0');
        }
        if self.is_named && self.shift != 0 {
            digits = match locale.split('_').next().unwrap_or_default() {
                "tr" => format!("%{digits}"),
                language if SPACE_BEFORE_PERCENT.contains(&language) => format!("{digits}\u{a0}%"),
                _ => format!("{digits}%"),
            };
        }
        let (sign, affixes) = match &self.negative {
            _ if !number.is_negative => ("", &self.positive),
            Some(negative) => ("", negative),
            None => (symbols.minus_sign(), &self.positive),
        };
        Some(format!("{sign}{}{digits}{}", affixes.prefix, affixes.suffix))
    }

    fn grouped(&self, whole: &str, symbols: Locale) -> String {
        let is_indian = self.is_named && symbols.grouping() == Grouping::Indian;
        let mut text = String::new();
        for (index, digit) in whole.char_indices() {
            let left = whole.len() - index;
            let begins_a_group = if is_indian {
                left >= 3 && left % 2 == 1
            } else {
                left.is_multiple_of(self.group_size)
            };
            if index > 0 && begins_a_group {
                text.push_str(symbols.separator());
            }
            text.push(digit);
        }
        text
    }
}

/// Digits are always 0 to 9, so a locale whose separators belong with other digits gets the English ones.
fn symbols_of(locale: &str) -> Locale {
    let names = locales::fallbacks(locale);
    let mut known = names.iter().filter_map(|name| match name.as_str() {
        "no" => Some(Locale::nb),
        name => Locale::from_name(locales::tag(name)).ok(),
    });
    let symbols = known.next().filter(|symbols| symbols.decimal().is_ascii());
    symbols.unwrap_or(Locale::en)
}

struct Reader<'a> {
    rest: &'a str,
    shift: i64,
}

impl<'a> Reader<'a> {
    const DIGIT_MARKS: [char; 4] = ['#', '0', ',', '.'];

    /// Returns its affixes, and the marks for its digits.
    fn subpattern(&mut self) -> Result<(Affixes, &'a str), FormatError> {
        let prefix = self.affix()?;
        let after = self.rest.trim_start_matches(Self::DIGIT_MARKS);
        let digits = &self.rest[..self.rest.len() - after.len()];
        if !digits.contains(['#', '0']) {
            return Err(FormatError::UnknownStyle);
        }
        if after.starts_with("E0") {
            return Err(FormatError::Exponent);
        }
        self.rest = after;
        let suffix = self.affix()?;
        Ok((Affixes { prefix, suffix }, digits))
    }

    fn affix(&mut self) -> Result<String, FormatError> {
        let mut text = String::new();
        let mut is_quoted = false;
        while let Some(character) = self.rest.chars().next() {
            if !is_quoted && (character == ';' || Self::DIGIT_MARKS.contains(&character)) {
                break;
            }
            self.rest = &self.rest[character.len_utf8()..];
            match character {
                '\'' if self.rest.starts_with('\'') => self.rest = &self.rest[1..],
                '\'' => {
                    is_quoted = !is_quoted;
                    continue;
                }
                '¤' if !is_quoted => return Err(FormatError::CurrencySign),
                '%' if !is_quoted => self.shift = 2,
                '‰' if !is_quoted => self.shift = 3,
                _ => {}
            }
            text.push(character);
        }
        Ok(text)
    }
}
