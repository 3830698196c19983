//! Collects the metrics that are read on demand: those of the beans, the starters and the process.

use wasmboot_core::context::{Bean, Context, Measure, Meter, Reading};
use wasmboot_core::logging;

const INSTANCES: Meter = Meter::new("wasmboot.instances", "", "The instances that a bean has.");
const MEMORY: Meter = Meter::new(
    "wasmboot.memory",
    "bytes",
    "The memories and tables of all of a bean's instances.",
);
const QUEUED_CALLS: Meter = Meter::new("wasmboot.calls.queued", "", "The calls that wait for an instance.");
const TRAPS: Meter = Meter::new("wasmboot.traps", "", "The calls that a trap or a time-out ended.");
const QUEUED_EVENTS: Meter = Meter::new("wasmboot.events.queued", "", "The events in listeners' queues.");
const DROPPED_LINES: Meter = Meter::new(
    "process.log.dropped",
    "",
    "The lines that the log has dropped, since its reader did not keep up.",
);
const RESIDENT_MEMORY: Meter = Meter::new("process.resident.memory", "bytes", "The process's resident memory.");
const CPU: Meter = Meter::new(
    "process.cpu",
    "seconds",
    "The processor time that the process has used.",
);
const OPEN_FILES: Meter = Meter::new("process.files.open", "", "The process's open descriptors.");

// The numbers of fields in /proc/self/stat, which count from 1.
const USER_TICKS_FIELD: usize = 14;
const SYSTEM_TICKS_FIELD: usize = 15;
const RESIDENT_PAGES_FIELD: usize = 24;

/// Returns the current value of every series.
pub fn read_all(context: &Context) -> Vec<Reading> {
    let mut readings = vec![QUEUED_EVENTS.reading(&[], Measure::Gauge(context.queued_events() as f64))];
    for bean in context.beans().filter(|bean| !bean.definition.bodies.is_empty()) {
        read_bean(bean, &mut readings);
    }
    context.read_metrics(&mut readings);
    readings.push(DROPPED_LINES.reading(&[], Measure::Counter(logging::dropped_lines() as f64)));
    readings.extend(read_process().into_iter().flatten());
    readings
}

fn read_bean(bean: &Bean, readings: &mut Vec<Reading>) {
    let tag = ("bean", bean.name());
    let gauges = [
        (INSTANCES, bean.usage.instances()),
        (MEMORY, bean.usage.memory()),
        (QUEUED_CALLS, bean.queue_length()),
    ];
    for (meter, value) in gauges {
        readings.push(meter.reading(&[tag], Measure::Gauge(value as f64)));
    }
    for (cause, count) in bean.aborted_calls() {
        readings.push(TRAPS.reading(&[tag, ("cause", cause)], Measure::Counter(count as f64)));
    }
}

/// Returns `None` on systems other than Linux.
fn read_process() -> Option<[Reading; 3]> {
    let stat = std::fs::read_to_string("/proc/self/stat").ok()?;
    // The second field is the program's name in parentheses, and may contain spaces and parentheses itself.
    let (_, from_third_field) = stat.rsplit_once(')')?;
    let fields: Vec<&str> = from_third_field.split_whitespace().collect();
    let field = |number: usize| fields.get(number - 3)?.parse::<f64>().ok();

    let ticks = field(USER_TICKS_FIELD)? + field(SYSTEM_TICKS_FIELD)?;
    let cpu_seconds = ticks / rustix::param::clock_ticks_per_second() as f64;
    let resident_bytes = field(RESIDENT_PAGES_FIELD)? * rustix::param::page_size() as f64;
    let open_files = std::fs::read_dir("/proc/self/fd").ok()?.count();
    Some([
        CPU.reading(&[], Measure::Counter(cpu_seconds)),
        RESIDENT_MEMORY.reading(&[], Measure::Gauge(resident_bytes)),
        OPEN_FILES.reading(&[], Measure::Gauge(open_files as f64)),
    ])
}
