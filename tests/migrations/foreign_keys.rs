//! Foreign keys in migrations on SQLite.

use super::{app_with, perform, write};
use crate::support::{App, Database, assert_contains};

crate::trials![
    a_row_can_be_replaced_and_not_orphaned,
    no_way_to_rebuild_a_table_loses_its_children,
    unrelated_tables_are_not_checked,
    each_way_to_orphan_a_row_is_noticed,
];

const PARENTS_AND_CHILDREN: &str = "create table parents (id integer primary key);
    create table children (parent integer references parents on delete cascade on update cascade);
    insert into children values (1), (2);
    insert into parents values (1), (2);";
const READ: &str = "rows select parent from children order by parent";

fn parents_and_children() -> App {
    app_with(&Database::Sqlite, &[("V1__family", PARENTS_AND_CHILDREN)])
}

fn a_row_can_be_replaced_and_not_orphaned() {
    let app = parents_and_children();
    let replace = "delete from parents where id = 1; insert into parents values (1)";
    write(&app, &[("V2__replace", replace)]);
    assert_contains(&perform(&app, READ, &[]), "(parent=1, parent=2)");
    write(&app, &[("V3__delete", "delete from parents where id = 1")]);
    assert_contains(
        &perform(&app, READ, &[]),
        "deletes do not cascade in a migration on SQLite",
    );
}

fn no_way_to_rebuild_a_table_loses_its_children() {
    let copy = "create table next (id integer primary key, name text); insert into next select id, 'a' from parents;";
    for rebuild in [
        format!("{copy} drop table if exists main.\"Parents\"; alter table next rename to parents"),
        format!(
            "pragma legacy_alter_table = on; {copy} alter table parents rename to old; \
             alter table next rename to parents; drop table old"
        ),
        format!("pragma foreign_keys = off; {copy} delete from parents; insert into parents select id from next"),
    ] {
        let app = parents_and_children();
        write(&app, &[("V2__rebuild", &rebuild)]);
        assert_contains(&perform(&app, READ, &[]), "(parent=1, parent=2)");
    }
    // Here the children's foreign key follows the renamed table, so dropping that must fail.
    let app = parents_and_children();
    write(
        &app,
        &[("V2__rebuild", "alter table parents rename to old; drop table old")],
    );
    assert_contains(
        &perform(&app, READ, &[]),
        "it leaves rows in `children` that refer to none",
    );
}

/// A row that another program has orphaned would fail a check that read its table.
fn unrelated_tables_are_not_checked() {
    let app = parents_and_children();
    perform(&app, "", &[]);
    let file = rusqlite::Connection::open(app.path("data/default.db")).unwrap();
    file.execute_batch("pragma foreign_keys = off; insert into children values (9)")
        .unwrap();
    drop(file);
    let rebuild =
        "create table a (id integer primary key); create table b (a references a); drop table a; drop table b";
    let harmless = "create table notes (parent references parents, children text); insert into parents values (3); \
        insert into notes select id, 'a' from parents; alter table children add name text; \
        create index by_parent on children (parent); create view family as select * from parents, children";
    write(
        &app,
        &[
            ("V2__row", "create table spare (n)"),
            ("V3__rebuild", rebuild),
            ("V4__more", harmless),
        ],
    );
    assert_contains(&perform(&app, READ, &[]), "(parent=1, parent=2, parent=9)");
}

fn each_way_to_orphan_a_row_is_noticed() {
    let app = parents_and_children();
    let spare = "create table spare (n); create trigger sweep after insert on spare begin";
    for script in [
        "insert into main.children values (9)".to_owned(),
        "update or ignore 'parents' set id = 9 where id = 1".to_owned(),
        "insert into parents values (1) on conflict do update set id = 9".to_owned(),
        "alter table children add other references parents default 9".to_owned(),
        format!("{spare} delete from parents; end; insert into spare values (1)"),
        format!("{spare} delete from parents; end; insert into spare values (1); drop table spare"),
    ] {
        write(&app, &[("V2__orphan", &script)]);
        assert_contains(&perform(&app, READ, &[]), "it leaves rows in `children`");
    }
}
