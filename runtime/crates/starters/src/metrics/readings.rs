//! Reads the beans, the services and the process.

use wasmboot_core::context::{Context, Measure, Meter, Reading};

const INSTANCES: Meter = Meter::new("wasmboot.instances", "", "The instances that a bean has.");
const MEMORY: Meter = Meter::new(
    "wasmboot.memory",
    "bytes",
    "The memories and tables of all of a bean's instances.",
);
const QUEUE: Meter = Meter::new("wasmboot.calls.queued", "", "The calls that wait for an instance.");
const TRAPS: Meter = Meter::new("wasmboot.traps", "", "The calls that a trap or a time-out ended.");
const EVENTS: Meter = Meter::new("wasmboot.events.queued", "", "The events in listeners' queues.");
const RESIDENT: Meter = Meter::new("process.resident.memory", "bytes", "The process's resident memory.");
const CPU: Meter = Meter::new(
    "process.cpu",
    "seconds",
    "The processor time that the process has used.",
);
const FILES: Meter = Meter::new("process.files.open", "", "The process's open descriptors.");

pub fn read_all(context: &Context) -> Vec<Reading> {
    let mut readings = vec![EVENTS.reading(&[], Measure::Level(context.queued_events() as f64))];
    for bean in context.beans().filter(|bean| !bean.definition.bodies.is_empty()) {
        let (tags, usage) = ([("bean", bean.name())], &bean.usage);
        let levels = [
            (INSTANCES, usage.instances()),
            (MEMORY, usage.memory()),
            (QUEUE, bean.queue_length()),
        ];
        readings.extend(levels.map(|(meter, level)| meter.reading(&tags, Measure::Level(level as f64))));
        readings.extend(
            bean.stops()
                .map(|(cause, count)| TRAPS.reading(&[tags[0], ("cause", cause)], Measure::Count(count as f64))),
        );
    }
    context.services().for_each(|service| service.measure(&mut readings));
    readings.extend(of_process().into_iter().flatten());
    readings
}

/// Only Linux tells.
fn of_process() -> Option<[Reading; 3]> {
    let text = std::fs::read_to_string("/proc/self/stat").ok()?;
    // The second field is the program's name, which may hold anything.
    let fields: Vec<&str> = text.rsplit_once(')')?.1.split_whitespace().collect();
    let field = |number: usize| fields.get(number - 3)?.parse::<f64>().ok();
    let ticks = rustix::param::clock_ticks_per_second() as f64;
    Some([
        CPU.reading(&[], Measure::Count((field(14)? + field(15)?) / ticks)),
        RESIDENT.reading(&[], Measure::Level(field(24)? * rustix::param::page_size() as f64)),
        FILES.reading(
            &[],
            Measure::Level(std::fs::read_dir("/proc/self/fd").ok()?.count() as f64),
        ),
    ])
}
