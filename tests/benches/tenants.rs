//! What tenants cost, and what they cost each other: `cargo bench --bench tenants [-- LIVE [DORMANT]]`.
//!
//! The counts are 1,000 and 10,000 unless they are given. It reads `/proc`, and exits with 1 if a target is missed. The
//! first run compiles three components for each live tenant, into a cache of its own below the target folder.

#![allow(clippy::disallowed_methods, reason = "tests run outside any application")]

#[path = "../support/guests.rs"]
#[expect(dead_code, reason = "its components are laid out under other names")]
mod guests;
#[path = "../support/running.rs"]
#[expect(dead_code, reason = "the tests use more of it")]
mod running;

#[path = "tenants/hosts.rs"]
mod hosts;

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use hosts::{Client, Components, Host, PROBE};
use running::Running;

const CONNECTIONS: usize = 64;
/// This call takes a fraction of a millisecond.
const SHORT_CALL: &str = "/loud/work/200000";
const ENDLESS_CALL: &str = "/loud/work/18446744073709551615";
const ROUNDS: usize = 21;

/// Prints a line of the table, and returns whether the target is met.
fn report(what: &str, figures: &str, value: f64, max: f64, unit: &str) -> bool {
    let verdict = if value <= max { "met" } else { "MISSED" };
    println!("| {what} | {figures} | {value:.2}{unit} | {max}{unit} | {verdict} |");
    value <= max
}

fn percentile(mut values: Vec<f64>, percent: usize) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() * percent).div_ceil(100) - 1]
}

fn milliseconds(work: impl FnOnce()) -> f64 {
    let began = Instant::now();
    work();
    began.elapsed().as_secs_f64() * 1e3
}

/// The times of the probe's requests while the loud tenant gets `path` on every connection, and how many were lost.
fn probe_under_load(server: &Running, path: &str, status: u16) -> (Vec<f64>, usize) {
    let address = server.address;
    let is_done = AtomicBool::new(false);
    scope(|scope| {
        for _ in 0..CONNECTIONS {
            scope.spawn(|| {
                let mut client = Client::new(address);
                let began = Instant::now();
                while !is_done.load(Ordering::Relaxed) && began.elapsed() < Duration::from_secs(60) {
                    assert_eq!(client.get(path).unwrap().0 / 100, status / 100, "{path}");
                }
            });
        }
        // The load builds up before the measurement begins.
        sleep(Duration::from_millis(300));
        let mut client = Client::new(address);
        let began = Instant::now();
        let mut times = Vec::new();
        let mut lost = 0;
        while began.elapsed() < Duration::from_secs(4) {
            times.push(milliseconds(|| {
                if !client.is_served(PROBE) {
                    client = Client::new(address);
                    lost += 1;
                }
            }));
            sleep(Duration::from_millis(1));
        }
        is_done.store(true, Ordering::Relaxed);
        (times, lost)
    })
}

fn a_quiet_tenant_is_served() -> bool {
    let host = Host::new("overrides.loud.limits.timeout = '1s'", Components::Copied);
    host.add("loud");
    let server = host.serve();
    let mut client = Client::new(server.address);
    client.call("loud");
    let alone = (0..101).map(|_| milliseconds(|| assert_eq!(client.get(SHORT_CALL).unwrap().0, 200)));
    let short = percentile(alone.collect(), 50);

    let mut times = [Vec::new(), Vec::new()];
    let mut lost = 0;
    for _ in 0..3 {
        for (times, (path, status)) in times.iter_mut().zip([(SHORT_CALL, 200), (ENDLESS_CALL, 500)]) {
            let round = probe_under_load(&server, path, status);
            times.extend(round.0);
            lost += round.1;
        }
    }
    let sent = times.iter().map(Vec::len).sum::<usize>();
    let [busy, spinning] = times.map(|times| percentile(times, 99));
    let figures = format!("{spinning:.2} ms beside a spinner, {busy:.2} ms beside short calls");
    report("one short call, alone", "its median", short, 1.0, " ms")
        & report(
            "the quiet tenant's losses",
            &format!("of {sent} requests"),
            lost as f64,
            0.0,
            "",
        )
        & report("its 99th percentile", &figures, spinning / busy, 5.0, "×")
}

/// Compares with a host that has only the probe tenant, in alternating rounds.
fn requests_stay_quick(what: &str, many: &Running, one: &Running) -> bool {
    let round = |server: &Running| {
        let mut client = Client::new(server.address);
        let began = Instant::now();
        let calls = std::iter::repeat_with(|| client.call(PROBE));
        let count = 1 + calls
            .take_while(|()| began.elapsed() < Duration::from_millis(200))
            .count();
        began.elapsed().as_secs_f64() * 1e6 / count as f64
    };
    let rounds: Vec<_> = (0..ROUNDS).map(|_| (round(many), round(one))).collect();
    let median = |of: fn(&(f64, f64)) -> f64| percentile(rounds.iter().map(of).collect(), 50);
    let figures = format!(
        "{:.0} µs against {:.0} µs",
        median(|round| round.0),
        median(|round| round.1)
    );
    let slowdown = median(|(many, one)| 100.0 * (many / one - 1.0));
    report(&format!("a request beside {what}"), &figures, slowdown, 10.0, "%")
}

/// `count` tenants beside the probe, each of which has served a request and is then in `state`.
fn tenants_stay_small(what: &str, count: usize, state: &str, components: Components, max: f64) -> bool {
    let settings = if state == "live" { "idle = 0" } else { "idle = '200ms'" };
    let alone = Host::new(settings, components);
    let host = Host::new(settings, components);
    let names: Vec<_> = (0..count).map(|number| format!("t{number}")).collect();
    for name in names.iter() {
        host.add(name);
    }
    let wake_all = |server: &Running| {
        let address = server.address;
        scope(|scope| {
            for names in names.chunks(count.div_ceil(2)) {
                scope.spawn(move || {
                    for name in names {
                        Client::new(address).call(name);
                    }
                });
            }
        });
    };
    if components == Components::Distinct {
        // This fills the compile cache, so that compiling is not measured.
        wake_all(&host.serve());
    }
    let one = alone.serve();
    let many = host.serve();
    wake_all(&many);
    // Listing so many tenants takes memory itself, so the memory is read first.
    let others = |server: &Running| {
        hosts::states(server)
            .iter()
            .filter(|(name, own)| *name != PROBE && *own == state)
            .count()
    };
    let mut readings = (0..30).map(|_| {
        sleep(Duration::from_secs(3));
        (hosts::resident_kib(&many), others(&many))
    });
    let (after, _) = readings
        .find(|(_, found)| *found == count)
        .expect("they never all came to that state");
    let before = hosts::resident_kib(&one);

    let what = format!("{count} {what}");
    let figures = format!("{:.1} MiB against {:.1} MiB", after / 1024.0, before / 1024.0);
    report(
        &format!("each of {what}"),
        &figures,
        (after - before) / count as f64,
        max,
        " KiB",
    ) & requests_stay_quick(&what, &many, &one)
}

/// Both are timed until the first answer, with the compile cache filled.
fn waking_is_quick(what: &str, components: Components) -> bool {
    let host = Host::new("idle = '50ms'", components);
    host.add("sleeper");
    let server = host.serve();
    let mut client = Client::new(server.address);
    client.call("sleeper");
    let process = || {
        let began = Instant::now();
        let own = host.serve_alone("sleeper");
        assert_eq!(Client::new(own.address).get("/pass/a/2").unwrap().1, "a!!!");
        began.elapsed().as_secs_f64() * 1e3
    };
    process();
    let mut wakings = Vec::new();
    let mut starts = Vec::new();
    for _ in 0..ROUNDS {
        let mut looks = (0..600).inspect(|_| sleep(Duration::from_millis(100)));
        assert!(
            looks.any(|_| hosts::states(&server)["sleeper"] == "dormant"),
            "it stays awake"
        );
        wakings.push(milliseconds(|| client.call("sleeper")));
        starts.push(process());
    }
    let waking = percentile(wakings, 50);
    let start = percentile(starts, 50);
    let figures = format!("{waking:.2} ms against {start:.2} ms for a process");
    report(&format!("waking a tenant {what}"), &figures, waking / start, 0.2, "×")
}

fn main() -> ExitCode {
    let mut counts = std::env::args().skip(1).filter(|argument| !argument.starts_with('-'));
    let mut count = |usual| counts.next().map_or(usual, |text| text.parse().expect("a count"));
    let live = count(1_000);
    let dormant = count(10_000);
    println!("| what | figures | comes to | at most | target |\n| --- | --- | --- | --- | --- |");
    let meets_targets = a_quiet_tenant_is_served()
        & waking_is_quick("with the same components as a live one", Components::Copied)
        & waking_is_quick("with components of its own", Components::Distinct)
        & tenants_stay_small(
            "live tenants with the same components",
            live,
            "live",
            Components::Copied,
            256.0,
        )
        & tenants_stay_small("dormant tenants", dormant, "dormant", Components::FromTemplate, 20.0)
        & tenants_stay_small(
            "live tenants with components of their own",
            live,
            "live",
            Components::Distinct,
            1280.0,
        );
    u8::from(!meets_targets).into()
}
