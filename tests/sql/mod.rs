//! SQL returns the right results on both databases, whatever happens to a connection.

mod connections;
mod differential;
mod isolation;
mod pipelines;
mod relay;
mod round_trips;

use libtest_mimic::Trial;

use crate::support::{App, Postgres, behind_pgbouncer, output, tools};

const CLERK: &str = "[beans.clerk]\nsource = 'clerk.wasm'\nscope = 'pooled'\nallow.datasources = ['default']";

pub fn all() -> Vec<Trial> {
    let modules = [
        connections::all,
        differential::trials,
        isolation::all,
        pipelines::all,
        round_trips::all,
    ];
    modules.iter().flat_map(|trials| trials()).collect()
}

fn on_postgres(name: &str, test: fn(Postgres)) -> Trial {
    tools::trial(&format!("sql::{name}"), move || Postgres::new().map(test))
}

fn also_behind_pgbouncer(name: &str, test: fn(Postgres)) -> [Trial; 2] {
    [on_postgres(name, test), behind_pgbouncer(&format!("sql::{name}"), test)]
}

/// Returns an application with a clerk, on a server that has this schema.
fn app_with(postgres: &Postgres, schema: &str, settings: &str) -> App {
    let app = App::new(&format!("{CLERK}\n{settings}"));
    postgres.configure(&app);
    postgres.psql(schema);
    app
}

/// Returns the log and the result of one call.
fn perform(app: &App, script: &str, properties: &[&str]) -> String {
    let mut command = app.command(&["call", "clerk", &format!("perform({script:?})")]);
    let (_, text, log) = output(command.args(properties));
    log + &text
}
