//! Escapes the values in views that are CSV or TSV.
//!
//! A value may be a whole field or a part of one, inside the template's quotes or not, so it cannot be quoted where it
//! is printed. There, its special characters become placeholders. Afterwards the only delimiters and
//! quotes in the text are the template's own, and each field is written again with its values.

/// The characters that have placeholders: first the table's own syntax, and then the characters that begin a formula.
const SPECIAL: [char; 15] = [
    ',', ';', '\t', '|', '"', '\n', '\r', '=', '+', '-', '@', '＝', '＋', '－', '＠',
];
const FIRST_FORMULA_INDEX: usize = 7;
const DELIMITERS: [char; 4] = [',', ';', '\t', '|'];

/// The first of the noncharacters, which Unicode reserves for a program's internal use.
const FIRST_PLACEHOLDER: u32 = 0xfdd0;

fn placeholder(position: usize) -> Option<char> {
    char::from_u32(FIRST_PLACEHOLDER + position as u32)
}

fn original(character: char) -> Option<char> {
    let position = u32::from(character).checked_sub(FIRST_PLACEHOLDER)?;
    SPECIAL.get(position as usize).copied()
}

fn restore(character: char) -> char {
    original(character).unwrap_or(character)
}

/// Returns the text that a template prints for a value.
pub(super) fn mask(value: &str) -> String {
    let mut is_at_the_start = true;
    let masked = value.chars().map(|character| {
        let position = SPECIAL.iter().position(|special| *special == character);
        let position = position.filter(|position| *position < FIRST_FORMULA_INDEX || is_at_the_start);
        is_at_the_start &= restore(character).is_whitespace();
        position.and_then(placeholder).unwrap_or(character)
    });
    masked.collect()
}

/// Turns what a template has printed into the table.
pub(super) fn finish(rendered: &str, is_tsv: bool) -> String {
    let delimiter = if is_tsv { '\t' } else { delimiter_of(rendered) };
    let mut table = String::with_capacity(rendered.len());
    let mut rest = rendered;
    loop {
        let (field, after) = rest.split_at(field_length(rest, delimiter));
        write_field(field, delimiter, &mut table);
        let Some(separator) = after.chars().next() else {
            return table;
        };
        table.push(separator);
        rest = &after[separator.len_utf8()..];
    }
}

/// Returns the delimiter that the template uses most often outside its quotes, or else a comma.
fn delimiter_of(rendered: &str) -> char {
    let count = |delimiter: &char| {
        let unquoted = rendered.split('"').step_by(2);
        unquoted.map(|text| text.matches(*delimiter).count()).sum::<usize>()
    };
    DELIMITERS.into_iter().rev().max_by_key(count).unwrap_or(',')
}

fn field_length(text: &str, delimiter: char) -> usize {
    let has_quotes = text.trim_start_matches(' ').starts_with('"');
    let mut is_quoted = false;
    let end = text.find(|character| {
        is_quoted ^= has_quotes && character == '"';
        !is_quoted && [delimiter, '\n', '\r'].contains(&character)
    });
    end.unwrap_or(text.len())
}

fn write_field(field: &str, delimiter: char, table: &mut String) {
    if !field.contains(|character| original(character).is_some()) {
        return table.push_str(field);
    }
    let inside_quotes = field
        .trim_matches(' ')
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    let content = inside_quotes.map_or_else(|| field.to_owned(), |inside| inside.replace("\"\"", "\""));
    let mut text = String::with_capacity(content.len());
    // A spreadsheet may split at another of the template's delimiters.
    for part in content.split_inclusive(DELIMITERS) {
        if is_formula(part.trim_end_matches(DELIMITERS)) {
            text.push('\'');
        }
        text.extend(part.chars().map(restore));
    }
    if inside_quotes.is_some() || text.contains([delimiter, ',', ';', '\t', '"', '\n', '\r']) {
        table.extend(["\"", &text.replace('"', "\"\""), "\""]);
    } else {
        table.push_str(&text);
    }
}

/// Whether a value would begin a formula. A formula that the template itself begins is intended.
fn is_formula(cell: &str) -> bool {
    let mut characters = cell.chars().skip_while(|character| restore(*character).is_whitespace());
    let first = characters.next().and_then(original);
    match first.filter(|first| SPECIAL[FIRST_FORMULA_INDEX..].contains(first)) {
        Some('+' | '-') => !is_unsigned_number(&characters.map(restore).collect::<String>()),
        first => first.is_some(),
    }
}

/// Accepts the number formats of any locale, and empty text, since a sign alone is not a formula either.
fn is_unsigned_number(text: &str) -> bool {
    let text = text.trim_end().trim_end_matches('%');
    let (digits, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let is_digit = |character: char| character.is_ascii_digit() || ".,’\u{a0}\u{202f}".contains(character);
    let has_digits = digits.contains(|character: char| character.is_ascii_digit());
    text.is_empty() || (has_digits && digits.chars().all(is_digit) && exponent.parse::<i16>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(template: &str, value: &str) -> String {
        finish(&template.replace("{}", &mask(value)), false)
    }

    #[test]
    fn a_value_stays_in_its_field() {
        for (template, value, expected) in [
            ("a,{}\n", "plain text", "a,plain text\n"),
            ("a,{}\r\n", "x\nbob,forged", "a,\"x\nbob,forged\"\r\n"),
            ("a,{}", "say \"hi\"", "a,\"say \"\"hi\"\"\""),
            ("\"a\", \"{}\"", "b\",c", "\"a\",\"b\"\",c\""),
            ("Dr. {} jr.,b", "a,b", "\"Dr. a,b jr.\",b"),
            ("a;{};1,5\n", "b;c", "a;\"b;c\";1,5\n"),
            ("\"a,\"\"{}\"\"\",b", "c,d", "\"a,\"\"c,d\"\"\",b"),
        ] {
            assert_eq!(table(template, value), expected);
        }
    }

    #[test]
    fn text_cannot_begin_a_formula_and_numbers_are_unchanged() {
        for value in ["=1+1", "+cmd", "-2+3", "@SUM(A1)", " =1", "＝1", "-E1"] {
            assert_eq!(table("a,{}", value), format!("a,'{value}"));
        }
        for value in ["-5", "+5", "-0.5", "-1e-7", "-5%", "-", "a=b", "a@b"] {
            assert_eq!(table("a,{}", value), format!("a,{value}"));
        }
        assert_eq!(table("\"{}\"", "\t=1"), "\"'\t=1\"");
        assert_eq!(table("{}{}", "-5"), "'-5-5");
        assert_eq!(table("=SUM(A1:A{})", "9"), "=SUM(A1:A9)");
    }
}
