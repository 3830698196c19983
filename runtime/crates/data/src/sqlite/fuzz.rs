//! Fuzzes the reading of statements, with SQLite's own parser as the judge.

use rusqlite::{Connection, Error};

use super::rewriting::{self, Edits};
use super::times;
use super::uuid_spellings::Spellings;
use crate::connection::Dialect;
use crate::statement::tokens::tokens;
use crate::statement::{self, Items, Statement, usage, writes};
use wasmboot_testing::fuzzing;

#[test]
fn sql() {
    let seeds = [
        "select ?, '?', \"a\", [a], `a` from t /* ? */ where a is null -- ?",
        "with u as (select :a.b) update t set a = :c where a not in (:ids) returning a;",
        "select $2::int, $a$ ? $a$, E'\\'?', x[1:n], j ?? 'k' where $1 is not null",
        "select max(a), a > now() from t where t.a between ? and datetime('now', ?) order by a desc, 1",
        "insert into t (a) select coalesce(v.x, 1) from (select case when ? then ? end as x) v",
        "select sum(b) / 2 as s, (a, b) > (?, 1) from t group by a having ? < max(b) - 1 or b * 2 in (?, 3)",
        "update t set a = now(), b = case when a is not distinct from ? then b / 3 end where a not between 'it''s' and ?",
        "select distinct a, c from t where c = ? or c in (?, ?) or c = (select c from t) group by c limit ? + 1 offset 2 * ?",
        "select round(cast(? as numeric(9, 2)) * b, 1), cast(a as date) from t where a > cast(? as timestamp) and c = cast(? as uuid)",
        "select c, a from t where c > ? and (a, c) <= (?, ?) and ? not in (select c from t) and c between ? and ? order by 1, c",
        "create trigger r after insert on t begin delete from t; end; commit",
    ];
    let words = "? ?? ?1 $1 $ : :ids @ # in ( ) not ' \" ` [ ] /* */ -- ; E \\ begin end atomic delete replace into a b c limit cast( round( date distinct now() < = , and between is as / sum(b) order by";
    super::heap::install();
    let sqlite = Connection::open_in_memory().unwrap();
    sqlite
        .execute_batch("create table t (a default current_timestamp, b decimal(9, 2), c uuid)")
        .unwrap();
    times::install(&sqlite, Default::default()).unwrap();
    super::uuids::install(&sqlite).unwrap();
    rewriting::install(&sqlite).unwrap();
    let columns = super::columns::of_table(&sqlite, "t").unwrap();
    fuzzing::text(&seeds, words, |text| {
        for dialect in [Dialect::Sqlite, Dialect::Postgres] {
            let parts = statement::split(text, dialect);
            assert!(parts.iter().all(|(part, _)| !text[part.clone()].is_empty()));
            assert!(parts.windows(2).all(|pair| pair[0].0.end < pair[1].0.start));
            let items = |_, name: Option<&str>| (name == Some("ids")).then_some(Items::Others);
            let Ok(read) = Statement::parse_with_lists(text, dialect, items) else {
                continue;
            };
            let tokens = tokens(&read.text, dialect);
            let is_in_the_text = |write: &writes::Write| read.text.contains(&write.name);
            assert!(writes::find(&tokens).iter().all(is_in_the_text), "{}", read.text);
            usage::find(&tokens, read.placeholders.len());
            assert!(read.placeholders.iter().all(|argument| *argument < read.count));
            // A remaining colon could be mistaken for the start of a placeholder.
            assert!(
                read.text.contains(':') || statement::split(&read.text, dialect).len() == 1,
                "{}",
                read.text
            );
            // A pragma acts as soon as it is prepared, and what is explained does not run.
            let lower = text.to_ascii_lowercase();
            if dialect == Dialect::Postgres || lower.contains("pragma") || lower.contains("explain") {
                continue;
            }
            match sqlite.prepare(&read.text) {
                Ok(prepared) => {
                    assert_eq!(prepared.parameter_count(), read.placeholders.len(), "{}", read.text);
                    assert!(read.may_write || prepared.readonly(), "{}", read.text);
                    for spellings in [
                        Spellings::Canonical,
                        Spellings::Usual,
                        Spellings::Any,
                        Spellings::AnyInPlainSql,
                    ] {
                        let rewritten = Edits::new(&read.text, &tokens, &columns, spellings).apply(&read.text, true);
                        assert!(
                            !rewriting::applies_to(&tokens) || sqlite.prepare(&rewritten).is_ok(),
                            "{rewritten}"
                        );
                    }
                }
                Err(error) => assert!(!matches!(error, Error::MultipleStatement), "{}", read.text),
            }
        }
    });
}
