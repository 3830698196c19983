//! A statement as users write it, with the same placeholders for either database.

pub(super) mod comparisons;
mod json;
mod queries;
mod sort_keys;
pub(super) mod tokens;
pub(super) mod tree;
pub(super) mod usage;
pub(super) mod writes;

use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use tokens::{Kind, Token};

use super::connection::{Dialect, Request};
use super::value::{Value, holds_a_nul};
use wasmboot_config::diagnostics::{Lookalike, counted};

/// SQLite takes no more.
const MOST_PLACEHOLDERS: usize = 32_766;
/// A statement is read on a thread that must not block, and kept with its connection.
const LONGEST: usize = 1 << 20;

/// SQLite's functions that tell what was last done on a connection.
const ABOUT_THE_CONNECTION: [&str; 3] = ["last_insert_rowid", "changes", "total_changes"];

pub(super) struct Statement {
    /// In the database's own form, in which each placeholder has a number of its own.
    pub text: Arc<str>,
    /// For each of those, the position of its argument.
    pub placeholders: Vec<usize>,
    /// The names of the arguments, if they have any.
    pub names: Vec<String>,
    pub count: usize,
    pub may_write: bool,
    pub has_returning: bool,
    /// The placeholders that stand for a list's items, as in `in (:ids)`.
    pub lists: Vec<usize>,
    /// Why it cannot mean what it seems to, and the fix.
    pub flaw: Option<(String, String)>,
    needs_transaction: bool,
}

/// What a list in `in (…)` holds.
#[derive(Clone, Copy)]
pub(super) enum Items {
    Blobs,
    Others,
}

impl Statement {
    /// For arguments of which none is a list.
    pub fn parse(text: &str, dialect: Dialect) -> Result<Self, String> {
        Self::parse_with_lists(text, dialect, |_, _| None)
    }

    /// `items_of` is given an argument's position and its name, if it has one.
    pub fn parse_with_lists(
        text: &str,
        dialect: Dialect,
        items_of: impl Fn(usize, Option<&str>) -> Option<Items>,
    ) -> Result<Self, String> {
        if text.len() > LONGEST || text.contains('\0') {
            return Err("it is longer than 1 MiB or holds a NUL; pass values as arguments".to_owned());
        }
        let all = tokens::tokens(text, dialect);
        let tokens = match tokens::statements(&all)[..] {
            [one] => one,
            [] => return Err("there is no statement".to_owned()),
            _ => return Err("these are several statements; send one at a time".to_owned()),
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
            flaw: find_flaw(tokens),
            needs_transaction: dialect == Dialect::Sqlite && asks_about_the_connection(tokens),
        };
        let (mut written, mut copied, mut style) = (String::new(), tokens[0].at, None);
        for (at, token) in tokens.iter().enumerate() {
            let (replaced, replacement) = match token.kind {
                Kind::Sign if dialect == Dialect::Postgres && token.text == "??" => {
                    (token.at..token.end(), "?".to_owned())
                }
                Kind::Sign if dialect == Dialect::Sqlite && token.is(&["@", "#", "$", ":", "??"]) => {
                    return Err(format!(
                        "`{}` does not begin a placeholder here; write `?`, `$1` or `:name`",
                        token.text
                    ));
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
                        return Err(format!("it mixes `?`, `$1` and `:name`; {advice}"));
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

    /// Gives the position of its argument.
    fn add_placeholder(&mut self, text: &str) -> Result<usize, String> {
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
        if !(1..=MOST_PLACEHOLDERS).contains(&number)
            || self.placeholders.len() >= MOST_PLACEHOLDERS
            || self.names.len() > 1000
        {
            return Err(format!(
                "placeholders are numbered from 1 to {MOST_PLACEHOLDERS}, and at most 1000 have names"
            ));
        }
        self.count = self.count.max(number);
        self.placeholders.push(number - 1);
        Ok(number - 1)
    }

    pub fn bind(&self, arguments: Vec<Value>, most_bytes: Option<usize>) -> Result<Request, String> {
        if let Some((reason, fix)) = &self.flaw {
            return Err(format!("{reason}; {fix}"));
        }
        let has_a_nul = |value: &Value| matches!(value, Value::Text(text) if text.contains('\0'));
        let Some(at) = arguments.iter().position(has_a_nul) else {
            return self.arrange(arguments, most_bytes);
        };
        Err(holds_a_nul(&match self.names.get(at) {
            Some(name) => format!("the argument `:{name}`"),
            None => format!("argument {}", at + 1),
        }))
    }

    fn arrange(&self, mut arguments: Vec<Value>, most_bytes: Option<usize>) -> Result<Request, String> {
        if arguments.len() != self.count {
            return Err(format!(
                "the statement has placeholders (`?`, `$1` or `:name`) for {}, and was given {}",
                counted(self.count, "argument"),
                arguments.len()
            ));
        }
        if !self.placeholders.iter().copied().eq(0..self.count) {
            let sizes = self.placeholders.iter().map(|at| arguments[*at].bytes().len());
            if sizes.sum::<usize>()
                > (8 * arguments.iter().map(|value| value.bytes().len()).sum::<usize>()).max(LONGEST)
            {
                return Err("it uses a large argument too many times".to_owned());
            }
            arguments = self.placeholders.iter().map(|at| arguments[*at].clone()).collect();
        }
        Ok(self.request(arguments, most_bytes))
    }

    /// `values` has one for each placeholder.
    pub fn request(&self, values: Vec<Value>, most_bytes: Option<usize>) -> Request {
        Request {
            text: self.text.clone(),
            values,
            may_write: self.may_write,
            types: None,
            needs_transaction: self.needs_transaction,
            most_bytes,
        }
    }
}

/// A statement of the host's own.
pub(super) fn own(text: &str, dialect: Dialect, arguments: Vec<Value>) -> Request {
    let statement = Statement::parse(text, dialect);
    statement
        .and_then(|statement| statement.arrange(arguments, Some(usize::MAX)))
        .expect("the host's statements are valid")
}

/// Why a statement may not be in a migration, and the fix.
type Refusal = (String, &'static str);

/// The extent of each statement of a migration, and whether it may be there.
pub(super) fn split(script: &str, dialect: Dialect) -> Vec<(Range<usize>, Result<(), Refusal>)> {
    let all = tokens::tokens(script, dialect);
    let part = |tokens: &[Token<'_>]| {
        (
            tokens[0].at..tokens[tokens.len() - 1].end(),
            refuse_in_a_migration(tokens),
        )
    };
    tokens::statements(&all).into_iter().map(part).collect()
}

fn refuse_in_a_migration(tokens: &[Token<'_>]) -> Result<(), Refusal> {
    if tokens[0].is(&["copy"]) && tokens.iter().any(|token| token.is(&["stdin", "stdout"])) {
        let reason = "`COPY` cannot take rows from a migration, or give it any".to_owned();
        return Err((reason, "write `insert` statements, as `pg_dump --inserts` does"));
    }
    refuse_transaction_control(tokens).map_err(|reason| (reason, "remove it; each migration is one transaction"))
}

fn find_flaw(tokens: &[Token<'_>]) -> Option<(String, String)> {
    let mut syntax = tokens.iter().filter(|token| token.kind != Kind::Quoted);
    // Either database would take it for a letter of a name.
    if let Some(lookalike) = syntax.find_map(|token| Lookalike::find(token.text)) {
        return Some((format!("it has {lookalike} outside its strings"), lookalike.fix()));
    }
    let fix = "write a statement for each column, or `case when :column = 'name' then name end` for each";
    sort_keys::find_constant(tokens).map(|reason| (reason, fix.to_owned()))
}

/// A `?` that an operand follows at once is no placeholder.
fn is_jsonb_operator(pair: &[Token<'_>]) -> bool {
    pair[0].text == "?" && (pair[1].kind == Kind::Placeholder || pair[1].is_string() || pair[1].is(&["|", "&"]))
}

fn asks_about_the_connection(tokens: &[Token<'_>]) -> bool {
    let is_call =
        |three: &[Token<'_>]| three[0].is(&ABOUT_THE_CONNECTION) && three[1].is(&["("]) && three[2].is(&[")"]);
    !tokens[0].is(&["create"]) && tokens.windows(3).any(is_call)
}

/// For `in (:name)` and `not in (:name)`: the position of its first word, and whether that is `not`.
fn in_list(tokens: &[Token<'_>], at: usize) -> Option<(usize, bool)> {
    let is = |at: Option<usize>, word| at.and_then(|at| tokens.get(at)).is_some_and(|token| token.is(&[word]));
    let is_negated = is(at.checked_sub(3), "not");
    (is(at.checked_sub(2), "in") && is(at.checked_sub(1), "(") && is(Some(at + 1), ")"))
        .then(|| (at - 2 - usize::from(is_negated), is_negated))
}

/// What to replace for a placeholder, and with what.
fn native(
    tokens: &[Token<'_>],
    at: usize,
    list: Option<((usize, bool), Items)>,
    number: usize,
    dialect: Dialect,
) -> (Range<usize>, String) {
    let own = tokens[at].at..tokens[at].end();
    let is_tested_for_null = matches!(&tokens[at + 1..], [is, null, ..] if is.is(&["is"]) && null.is(&["null"]))
        || matches!(&tokens[at + 1..], [is, not, null, ..] if is.is(&["is"]) && not.is(&["not"]) && null.is(&["null"]));
    match (dialect, list) {
        (Dialect::Sqlite, None) => (own, format!("?{number} ")),
        // The `+` takes the affinity away, so that the items compare as those of a written list do.
        (Dialect::Sqlite, Some((_, Items::Others))) => (own, format!("select +value from json_each(?{number})")),
        (Dialect::Sqlite, Some((_, Items::Blobs))) => (own, format!("select unhex(value) from json_each(?{number})")),
        // Nothing else there tells the server its type.
        (Dialect::Postgres, None) if is_tested_for_null => (own, format!(" ${number}::text ")),
        (Dialect::Postgres, None) => (own, format!(" ${number} ")),
        (Dialect::Postgres, Some(((first, is_negated), _))) => (
            tokens[first].at..own.end,
            format!(" {} (${number}", if is_negated { "<> all" } else { "= any" }),
        ),
    }
}

/// On SQLite, what does not write runs beside the writer, on a connection that cannot.
fn may_write(tokens: &[Token<'_>]) -> bool {
    let changes = |pair: &[Token<'_>]| {
        pair[0].is(&["insert", "update", "delete"]) || (pair[0].is(&["replace"]) && pair[1].is(&["into"]))
    };
    !tokens[0].is(&["select", "values", "explain", "pragma", "with"])
        || (tokens[0].is(&["with"]) && tokens.windows(2).any(changes))
        || (tokens[0].is(&["pragma"]) && tokens.iter().any(|token| token.is(&["optimize", "incremental_vacuum"])))
}

fn refuse_transaction_control(tokens: &[Token<'_>]) -> Result<(), String> {
    let is_second = |words| tokens.iter().skip(1).take(2).any(|token| token.is(words));
    let first = tokens[0];
    match first.is(&[
        "begin",
        "start",
        "commit",
        "end",
        "rollback",
        "abort",
        "savepoint",
        "release",
    ]) || (first.is(&["set", "prepare"]) && is_second(&["transaction"]))
    {
        true => Err(format!(
            "`{}` is refused, since wasmboot begins and ends transactions",
            first.text.to_uppercase()
        )),
        false => Ok(()),
    }
}

/// Connections are shared, so what one bean set on one would stay for others.
fn refuse_session_control(tokens: &[Token<'_>]) -> Result<(), String> {
    let first = tokens[0];
    let is_for_the_transaction = tokens.get(1).is_some_and(|second| second.is(&["local", "constraints"]));
    match first.is(&[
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
    ]) || (first.is(&["set"]) && !is_for_the_transaction)
    {
        true => Err(format!(
            "`{}` is refused, since it would change the connection, which other beans share",
            first.text.to_uppercase()
        )),
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str, dialect: Dialect) -> Result<(String, Vec<usize>), String> {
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
        let (mut random, mut valid) = (fastrand::Rng::with_seed(11), 0);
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
