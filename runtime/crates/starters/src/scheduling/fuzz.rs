//! Fuzzes cron expressions.

use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use super::cron::Cron;
use wasmboot_testing::fuzzing;

#[test]
fn cron() {
    let seeds = [
        "0 30 2 * * *",
        "*/7 1-5,9 * L-3,15W JAN-OCT ?",
        "0 9 20 * FRI#2,5L,SUN-TUE",
        "@daily",
    ];
    let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
    // Shortly before the clocks change.
    let starts = ["2025-03-30T00:59:58Z", "2025-10-26T00:59:58Z"].map(|time| time.parse::<Timestamp>().unwrap());
    fuzzing::text(&seeds, "* ? / - , L W LW # 7 31 59 127 SUN FEB", |text| {
        let Ok(cron) = Cron::parse(text) else { return };
        for start in starts {
            let Some(next) = cron.next(start, &zone) else { return };
            assert!(next > start);
            let halfway = start + start.duration_until(next) / 2;
            for later in [halfway, next - SignedDuration::from_secs(1)] {
                assert_eq!(cron.next(later, &zone), Some(next), "from {start} and from {later}");
            }
        }
    });
}
