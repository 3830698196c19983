//! Moves money between accounts, through a repository and with the SDK's attributes and rows.

use std::hash::{BuildHasher, RandomState};

use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:bank@1.0.0;
    interface accounts {
        balance: func(id: u32) -> result<s64, string>;
        set-balance: func(id: u32, balance: s64) -> result<_, string>;
    }
    interface teller {
        enum kind { checking, time-deposit }
        record money { cents: s64, currency-code: string }
        record account { id: u32, kind: kind, is-open: bool, limit: option<money>, tags: list<string>, photo: option<list<u8>>, rate: f32 }
        record books { total: s64, unexplained: u32, transfers: list<u64> }
        variant problem { conflict, internal(string) }

        transfer: func(id: u64, source: u32, target: u32, cents: u32) -> result<_, problem>;
        audit: func() -> result<books, problem>;
        describe: func(account: account) -> result<account, problem>;
        misread: func(statement: string) -> result<option<tuple<u8, account>>, problem>;
    }
    world teller-bean { import accounts; export teller; }"
);

#[derive(Settings)]
struct Config {
    /// At each step, one in this many calls traps.
    #[setting(default = 0)]
    traps: u64,
}

fn perhaps_trap() {
    if RandomState::new().hash_one(0).checked_rem(Config::get().traps) == Some(0) {
        std::process::abort();
    }
}

struct Teller;

#[bean(scope = "pooled", annotations(layer = "service"))]
impl teller::Guest for Teller {
    /// It reads first and then writes, so it is right only if no other transfer comes between.
    #[post("/transfers/{id}/{source}/{target}/{cents}")]
    #[transactional(isolation = "serializable", no_rollback_for = "conflict")]
    #[retry(attempts = 2, delay = "1ms", jitter = "5ms", on = "internal")]
    #[evict("accounts")]
    fn transfer(id: u64, source: u32, target: u32, #[annotations(money = "cents")] cents: u32) -> Result<(), Problem> {
        let amount = i64::from(cents);
        let left = accounts::balance(source)? - amount;
        if left < 0 {
            return Err(Problem::Conflict);
        }
        accounts::set_balance(source, left)?;
        perhaps_trap();
        accounts::set_balance(target, accounts::balance(target)? + amount)?;
        perhaps_trap();
        sql::execute(
            "insert into transfers values (?, ?, ?, ?)",
            &[&id, &source, &target, &cents],
        )?;
        perhaps_trap();
        Ok(())
    }

    #[get("/books")]
    #[transactional(read_only, isolation = "repeatable-read")]
    #[timed(over = "1h")]
    fn audit() -> Result<Books, Problem> {
        let moved = |side| format!("(select coalesce(sum(cents), 0) from transfers where {side} = accounts.id)");
        Ok(Books {
            total: sql::one("select sum(balance) from accounts", &[])?,
            unexplained: sql::one(
                &format!(
                    "select count(*) from accounts where balance <> 1000 + {} - {}",
                    moved("target"),
                    moved("source")
                ),
                &[],
            )?,
            transfers: sql::query("select id from transfers", &[])?,
        })
    }

    /// Stores it, and reads it back.
    #[cache(name = "accounts", key = "account.id", ttl = "1m")]
    #[annotations(audit = "full")]
    fn describe(account: Account) -> Result<Account, Problem> {
        let (cents, code) = account.limit.map(|limit| (limit.cents, limit.currency_code)).unzip();
        let Account {
            id,
            kind,
            is_open,
            tags,
            photo,
            rate,
            ..
        } = account;
        Ok(sql::one(
            "insert into details values (?, ?, ?, ?, ?, ?, ?, ?) returning *",
            &[&id, &kind, &is_open, &cents, &code, &sql::Json(tags), &photo, &rate],
        )?)
    }

    fn misread(statement: String) -> Result<Option<(u8, Account)>, Problem> {
        Ok(sql::optional(&statement, &[])?)
    }
}

#[bean]
impl Teller {
    #[schedule("${teller.closing:-}", zone = "Europe/Berlin")]
    #[asynchronous]
    fn close_the_day() {
        info!("The day is closed");
    }
}
