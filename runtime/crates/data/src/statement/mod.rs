//! Parses a statement as users write it, with the same placeholders for either database.
//!
//! Neither database says which column a placeholder is stored in, so these modules read that much of the SQL
//! themselves, when a statement is first run.

mod cache;
pub(super) mod comparisons;
mod error;
pub(super) mod json;
mod queries;
mod sort_keys;
pub(super) mod tokens;
pub(super) mod tree;
pub(super) mod usage;
pub(super) mod writes;

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

pub(super) use cache::StatementCache;
pub(super) use error::{Mistake, StatementError};
use tokens::{Kind, Token};

use super::connection::{Dialect, Request};
use super::value::{NulInText, Value};
use wasmboot_config::diagnostics::Lookalike;

/// SQLite allows no more.
const MAX_PLACEHOLDERS: usize = 32_766;
const MAX_NAMES: usize = 1000;
/// A statement is parsed on a thread that must not block, and is cached with its connection.
const MAX_LENGTH: usize = 1 << 20;

/// SQLite's functions that tell what was last done on a connection.
const CONNECTION_STATE_FUNCTIONS: [&str; 3] = ["last_insert_rowid", "changes", "total_changes"];

pub(super) struct Statement {
    /// The text in the database's own form, in which each placeholder has its own number.
    pub text: Arc<str>,
    /// The position of each placeholder's argument.
    pub placeholders: Vec<usize>,
    /// The names of the arguments, if they have any.
    pub names: Vec<String>,
    pub count: usize,
    pub may_write: bool,
    pub has_returning: bool,
    /// The placeholders that stand for a list's items, as in `in (:ids)`.
    pub lists: Vec<usize>,
    /// Why the statement cannot do what it seems to.
    pub mistake: Option<Mistake>,
    needs_transaction: bool,
}

/// What a list in `in (…)` holds.
#[derive(Clone, Copy)]
pub(super) enum Items {
    Blobs,
    Others,
}

impl Statement {
    /// Parses a statement none of whose arguments is a list.
    pub fn parse(text: &str, dialect: Dialect) -> Result<Self, StatementError> {
        Self::parse_with_lists(text, dialect, |_, _| None)
    }

    /// `items_of` is given an argument's position and its name, if it has one.
    pub fn parse_with_lists(
        text: &str,
        dialect: Dialect,
        items_of: impl Fn(usize, Option<&str>) -> Option<Items>,
    ) -> Result<Self, StatementError> {
        if text.len() > MAX_LENGTH || text.contains('\0') {
            return Err(StatementError::TooLongOrNul);
        }
        let all = tokens::tokens(text, dialect);
        let tokens = match tokens::statements(&all)[..] {
            [one] => one,
            [] => return Err(StatementError::Empty),
            _ => return Err(StatementError::Several),
        };
        refuse_transaction_control(tokens)?;
        refuse_session_control(tokens)?;

        let mut statement = Self {
            text: "".into(),
            placeholders: Vec::new(),
            names: Vec::new(),
            count: 0,
            may_write: may_write(tokens),
            has_returning: tokens.iter().any(|token| token.is(&["returning"])),
            lists: Vec::new(),
            mistake: find_mistake(tokens),
            needs_transaction: dialect == Dialect::Sqlite && reads_connection_state(tokens),
        };
        let mut written = String::new();
        let mut copied = tokens[0].offset;
        let mut style = None;
        for (at, token) in tokens.iter().enumerate() {
            let (replaced, replacement) = match token.kind {
                Kind::Symbol if dialect == Dialect::Postgres && token.text == "??" => {
                    (token.offset..token.end(), "?".to_owned())
                }
                Kind::Symbol if dialect == Dialect::Sqlite && token.is(&["@", "#", "$", ":", "??"]) => {
                    return Err(StatementError::NotAPlaceholder(token.text.to_owned()));
                }
                Kind::Placeholder => {
                    let own = (token.text == "?", token.text.starts_with(':'));
                    if *style.get_or_insert(own) != own {
                        let advice = match dialect {
                            Dialect::Postgres if tokens.windows(2).any(is_jsonb_operator) => {
                                "write `??` for PostgreSQL's operator `?`"
                            }
                            _ => "use one kind of placeholder",
                        };
                        return Err(StatementError::MixedPlaceholders { advice });
                    }
                    let argument = statement.add_placeholder(token.text)?;
                    let list = in_list(tokens, at)
                        .and_then(|list| Some((list, items_of(argument, token.text.strip_prefix(':'))?)));
                    if list.is_some() {
                        statement.lists.push(statement.placeholders.len() - 1);
                    }
                    native(tokens, at, list, statement.placeholders.len(), dialect)
                }
                _ => continue,
            };
            _ = write!(written, "{}{replacement}", &text[copied..replaced.start]);
            copied = replaced.end;
        }
        statement.text = (written + &text[copied..tokens[tokens.len() - 1].end()]).into();
        Ok(statement)
    }

    /// Returns the position of the placeholder's argument.
    fn add_placeholder(&mut self, text: &str) -> Result<usize, StatementError> {
        let number = match text.split_at(1) {
            (_, "") => self.placeholders.len() + 1,
            (":", name) => self.names.iter().position(|known| known == name).map_or_else(
                || {
                    self.names.push(name.to_owned());
                    self.names.len()
                },
                |at| at + 1,
            ),
            (_, digits) => digits.parse().unwrap_or_default(),
        };
        if !(1..=MAX_PLACEHOLDERS).contains(&number)
            || self.placeholders.len() >= MAX_PLACEHOLDERS
            || self.names.len() > MAX_NAMES
        {
            return Err(StatementError::TooManyPlaceholders);
        }
        self.count = self.count.max(number);
        self.placeholders.push(number - 1);
        Ok(number - 1)
    }

    pub fn bind(&self, arguments: Vec<Value>, max_bytes: Option<usize>) -> Result<Request, StatementError> {
        if let Some(mistake) = &self.mistake {
            return Err(StatementError::Mistake(mistake.clone()));
        }
        let has_nul = |value: &Value| matches!(value, Value::Text(text) if text.contains('\0'));
        let Some(at) = arguments.iter().position(has_nul) else {
            return self.request_for(arguments, max_bytes);
        };
        let argument = match self.names.get(at) {
            Some(name) => format!("the argument `:{name}`"),
            None => format!("argument {}", at + 1),
        };
        Err(StatementError::Nul(NulInText { argument }))
    }

    /// As `bind`, for arguments that the host has checked.
    pub fn request_for(&self, mut arguments: Vec<Value>, max_bytes: Option<usize>) -> Result<Request, StatementError> {
        if arguments.len() != self.count {
            return Err(StatementError::ArgumentCount {
                expected: self.count,
                given: arguments.len(),
            });
        }
        if !self.placeholders.iter().copied().eq(0..self.count) {
            let sizes = self.placeholders.iter().map(|at| arguments[*at].bytes().len());
            if sizes.sum::<usize>()
                > (8 * arguments.iter().map(|value| value.bytes().len()).sum::<usize>()).max(MAX_LENGTH)
            {
                return Err(StatementError::ArgumentRepeated);
            }
            arguments = self.placeholders.iter().map(|at| arguments[*at].clone()).collect();
        }
        Ok(self.request(arguments, max_bytes))
    }

    /// `values` has one value for each placeholder.
    pub fn request(&self, values: Vec<Value>, max_bytes: Option<usize>) -> Request {
        Request {
            text: self.text.clone(),
            values,
            may_write: self.may_write,
            types: None,
            needs_transaction: self.needs_transaction,
            max_bytes,
        }
    }
}

/// Builds the request for a statement that is written in this crate, and so is known to be valid.
pub(super) fn host_request(text: &str, dialect: Dialect, arguments: Vec<Value>) -> Request {
    let statement = Statement::parse(text, dialect);
    statement
        .and_then(|statement| statement.request_for(arguments, Some(usize::MAX)))
        .expect("the host's statements are valid")
}

/// Returns the extent of each statement of a migration, and whether a migration may contain it.
pub(super) fn split(script: &str, dialect: Dialect) -> Vec<(Range<usize>, Result<(), StatementError>)> {
    let all = tokens::tokens(script, dialect);
    let part = |tokens: &[Token<'_>]| {
        (
            tokens[0].offset..tokens[tokens.len() - 1].end(),
            refuse_in_a_migration(tokens),
        )
    };
    tokens::statements(&all).into_iter().map(part).collect()
}

fn refuse_in_a_migration(tokens: &[Token<'_>]) -> Result<(), StatementError> {
    if tokens[0].is(&["copy"]) && tokens.iter().any(|token| token.is(&["stdin", "stdout"])) {
        return Err(StatementError::CopyInMigration);
    }
    refuse_transaction_control(tokens)
}

fn find_mistake(tokens: &[Token<'_>]) -> Option<Mistake> {
    let mut syntax = tokens.iter().filter(|token| token.kind != Kind::Quoted);
    // Either database would read such a character as a letter of a name.
    if let Some(lookalike) = syntax.find_map(|token| Lookalike::find(token.text)) {
        return Some(Mistake::new(
            format!("it has {lookalike} outside its strings"),
            lookalike.fix(),
        ));
    }
    let fix = "write a statement for each column, or `case when :column = 'name' then name end` for each";
    sort_keys::find_constant(tokens).map(|reason| Mistake::new(reason, fix))
}

/// A `?` that is directly followed by an operand is not a placeholder.
fn is_jsonb_operator(pair: &[Token<'_>]) -> bool {
    pair[0].text == "?" && (pair[1].kind == Kind::Placeholder || pair[1].is_string() || pair[1].is(&["|", "&"]))
}

fn reads_connection_state(tokens: &[Token<'_>]) -> bool {
    let is_call =
        |three: &[Token<'_>]| three[0].is(&CONNECTION_STATE_FUNCTIONS) && three[1].is(&["("]) && three[2].is(&[")"]);
    !tokens[0].is(&["create"]) && tokens.windows(3).any(is_call)
}

/// For a placeholder in `in (:name)` or `not in (:name)`, returns the position of the first word and whether that is
/// `not`.
fn in_list(tokens: &[Token<'_>], at: usize) -> Option<(usize, bool)> {
    let is = |at: Option<usize>, word| at.and_then(|at| tokens.get(at)).is_some_and(|token| token.is(&[word]));
    let is_negated = is(at.checked_sub(3), "not");
    (is(at.checked_sub(2), "in") && is(at.checked_sub(1), "(") && is(Some(at + 1), ")"))
        .then(|| (at - 2 - usize::from(is_negated), is_negated))
}

/// Returns the range to replace for a placeholder, and its replacement.
fn native(
    tokens: &[Token<'_>],
    at: usize,
    list: Option<((usize, bool), Items)>,
    number: usize,
    dialect: Dialect,
) -> (Range<usize>, String) {
    let own = tokens[at].offset..tokens[at].end();
    let is_tested_for_null = matches!(&tokens[at + 1..], [is, null, ..] if is.is(&["is"]) && null.is(&["null"]))
        || matches!(&tokens[at + 1..], [is, not, null, ..] if is.is(&["is"]) && not.is(&["not"]) && null.is(&["null"]));
    match (dialect, list) {
        (Dialect::Sqlite, None) => (own, format!("?{number} ")),
        // The `+` removes the affinity, so that the items compare as those of a literal list do.
        (Dialect::Sqlite, Some((_, Items::Others))) => (own, format!("select +value from json_each(?{number})")),
        (Dialect::Sqlite, Some((_, Items::Blobs))) => (own, format!("select unhex(value) from json_each(?{number})")),
        // Nothing else in `$1 is null` tells the server the type.
        (Dialect::Postgres, None) if is_tested_for_null => (own, format!(" ${number}::text ")),
        (Dialect::Postgres, None) => (own, format!(" ${number} ")),
        (Dialect::Postgres, Some(((first, is_negated), _))) => (
            tokens[first].offset..own.end,
            format!(" {} (${number}", if is_negated { "<> all" } else { "= any" }),
        ),
    }
}

/// On SQLite, a statement that does not write runs beside the writer, on a read-only connection.
fn may_write(tokens: &[Token<'_>]) -> bool {
    let changes = |pair: &[Token<'_>]| {
        pair[0].is(&["insert", "update", "delete"]) || (pair[0].is(&["replace"]) && pair[1].is(&["into"]))
    };
    !tokens[0].is(&["select", "values", "explain", "pragma", "with"])
        || (tokens[0].is(&["with"]) && tokens.windows(2).any(changes))
        || (tokens[0].is(&["pragma"]) && tokens.iter().any(|token| token.is(&["optimize", "incremental_vacuum"])))
}

fn refuse_transaction_control(tokens: &[Token<'_>]) -> Result<(), StatementError> {
    let is_second = |words| tokens.iter().skip(1).take(2).any(|token| token.is(words));
    let first = tokens[0];
    let controls_a_transaction = first.is(&[
        "begin",
        "start",
        "commit",
        "end",
        "rollback",
        "abort",
        "savepoint",
        "release",
    ]) || (first.is(&["set", "prepare"]) && is_second(&["transaction"]));
    if controls_a_transaction {
        return Err(StatementError::TransactionControl(first.text.to_uppercase()));
    }
    Ok(())
}

/// Connections are shared, so what one bean set on a connection would remain for others.
fn refuse_session_control(tokens: &[Token<'_>]) -> Result<(), StatementError> {
    let first = tokens[0];
    let is_for_the_transaction = tokens.get(1).is_some_and(|second| second.is(&["local", "constraints"]));
    let controls_the_session = first.is(&[
        "reset",
        "discard",
        "prepare",
        "deallocate",
        "listen",
        "copy",
        "load",
        "attach",
        "detach",
        "vacuum",
    ]) || (first.is(&["set"]) && !is_for_the_transaction);
    if controls_the_session {
        return Err(StatementError::SessionControl(first.text.to_uppercase()));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, dialect: Dialect) -> Result<(String, Vec<usize>), StatementError> {
        let statement =
            Statement::parse_with_lists(text, dialect, |_, name| (name == Some("ids")).then_some(Items::Others))?;
        let arguments = statement.placeholders.iter().copied();
        Ok((
            Vec::from_iter(statement.text.split_whitespace()).join(" "),
            arguments.collect(),
        ))
    }

    #[test]
    fn placeholders_are_found_only_outside_strings_names_and_comments() {
        let postgres = [
            (
                "select ?, '?', \"?\", $$?$$, $a$ $$ ? $a$, E'\\'?', ? -- ?",
                "select $1 , '?', \"?\", $$?$$, $a$ $$ ? $a$, E'\\'?', $2",
                vec![0, 1],
            ),
            (
                "/* /* ? */ ? */ select :b::int, :a, :b, x[1:n], j ?? 'k';",
                "select $1 ::int, $2 , $3 , x[1:n], j ? 'k'",
                vec![0, 1, 0],
            ),
            (
                "select $2, a$1 where $1 is null",
                "select $1 , a$1 where $2::text is null",
                vec![1, 0],
            ),
            (
                "select 1 where a not in (:ids) and b in (:id)",
                "select 1 where a <> all ($1) and b in ( $2 )",
                vec![0, 1],
            ),
        ];
        for (text, written, arguments) in postgres {
            assert_eq!(read(text, Dialect::Postgres), Ok((written.to_owned(), arguments)));
        }
        let sqlite = read("select [?], `?`, '\\', :a.b /* /* */, 1 in (:ids)", Dialect::Sqlite).unwrap();
        assert_eq!(
            sqlite.0,
            "select [?], `?`, '\\', ?1 /* /* */, 1 in (select +value from json_each(?2))"
        );
    }

    #[test]
    fn what_would_end_a_transaction_is_refused_however_it_is_written() {
        for dialect in [Dialect::Sqlite, Dialect::Postgres] {
            for text in [
                "COMMIT",
                " /* x */ ; -- y\n end",
                "select 1; commit",
                "Rollback to a",
                "set local transaction read write",
                "\x0cbegin",
                "",
            ] {
                assert!(read(text, dialect).is_err(), "{text}");
            }
        }
    }

    #[test]
    fn a_body_is_part_of_its_statement() {
        let script = "create trigger t after insert on a begin update b set c = case when 1 then 2 end; delete from d; end;\n\
            create function f() returns int begin atomic select 1; end; create trigger u after update of begin on a execute function f(); commit";
        let verdicts: Vec<_> = split(script, Dialect::Postgres)
            .into_iter()
            .map(|(_, verdict)| verdict.is_ok())
            .collect();
        assert_eq!(verdicts, [true, true, true, false]);
    }

    #[test]
    fn only_postgres_has_the_operator_of_two_question_marks() {
        assert_eq!(read("select j ?? 'k'", Dialect::Postgres).unwrap().0, "select j ? 'k'");
        assert!(read("select ?, ??[a]", Dialect::Sqlite).is_err());
    }

    #[test]
    fn random_text_is_read_or_refused() {
        let pieces = [
            "select ", "'", "\"", "$", "$1", "?", ":", ":ids", "in", "(", ")", "not ", "/*", "*/", "--", "\n", "E",
            "\\", "é", ";", "[", " is null", ".",
        ];
        let mut random = fastrand::Rng::with_seed(11);
        let mut valid = 0;
        for _ in 0..20_000 {
            let text: String = (0..random.usize(0..9))
                .map(|_| pieces[random.usize(..pieces.len())])
                .collect();
            valid += [Dialect::Sqlite, Dialect::Postgres]
                .iter()
                .filter(|dialect| read(&text, **dialect).is_ok())
                .count();
        }
        assert!(valid > 10_000, "{valid}");
    }
}
