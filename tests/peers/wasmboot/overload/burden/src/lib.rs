//! A route for each way of overloading an application, all in one bean.

use std::hint::black_box;
use std::thread::sleep;
use std::time::Duration;

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::web::{response, session};

bindings!();

struct Burden;

#[bean(scope = "pooled")]
impl burden::Guest for Burden {
    #[get("/text")]
    fn text() -> String {
        "Hello, world!".to_owned()
    }

    /// Fills memory, and keeps it for a while.
    #[get("/hold/{mebibytes}/{milliseconds}")]
    fn hold(mebibytes: u32, milliseconds: u64) -> u32 {
        let bytes = black_box(vec![1_u8; (mebibytes as usize) << 20]);
        sleep(Duration::from_millis(milliseconds));
        (bytes.len() >> 20) as u32
    }

    /// Sends an event each second, until the client has gone.
    #[get("/events")]
    fn events() {
        while response::send_event("tick", None, None).is_ok() {
            sleep(Duration::from_secs(1));
        }
    }

    /// Leaves a line in the log, since its client may be gone before it answers.
    #[get("/slow/{milliseconds}")]
    fn slow(milliseconds: u64) {
        info!("A slow call has begun");
        sleep(Duration::from_millis(milliseconds));
    }

    /// Makes a session for a client without one.
    #[get("/visit")]
    fn visit() -> Result<String, String> {
        session::set("visited", &true)?;
        Ok("Welcome".to_owned())
    }

    /// Asks for rows without end, and says how that went.
    #[get("/endless")]
    fn endless() -> String {
        let statement =
            "with recursive numbers (n) as (select 1 union all select n + 1 from numbers) select n from numbers";
        match sql::query::<i64>(statement, &[]) {
            Ok(rows) => format!("accepted: {} rows", rows.len()),
            Err(error) => format!("refused as {:?}", error.kind),
        }
    }
}
