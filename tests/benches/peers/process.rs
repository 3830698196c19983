//! Reads a process's use of resources from `/proc`.

use std::fs;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};

#[derive(Clone, Copy)]
pub struct Process(pub u32);

/// Thousands of connections need more descriptors than the usual soft limit. The servers and `wrk` inherit this one.
pub fn raise_descriptor_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let limit = Rlimit {
        current: maximum,
        maximum,
    };
    setrlimit(Resource::Nofile, limit).unwrap();
}

impl Process {
    /// Returns a field of `stat` by its number in proc(5), unless the process has ended.
    fn stat(self, number: usize) -> Option<u64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.0)).ok()?;
        // The second field is a name in parentheses, which may hold spaces.
        stat.rsplit(") ").next()?.split(' ').nth(number - 3)?.parse().ok()
    }

    /// Returns a field of `status` that is a size.
    fn mib(self, field: &str) -> f64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap();
        let line = status.lines().find(|line| line.starts_with(field));
        let kib = line.expect("the process has ended").split_whitespace().nth(1).unwrap();
        kib.parse::<f64>().unwrap() / 1024.0
    }

    pub fn children(self) -> Vec<Self> {
        const PARENT: usize = 4;
        let entries = fs::read_dir("/proc").unwrap().flatten();
        let processes = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok().map(Self));
        processes
            .filter(|process| process.stat(PARENT) == Some(self.0.into()))
            .collect()
    }

    pub fn cpu_seconds(self) -> f64 {
        const USER_AND_SYSTEM: [usize; 2] = [14, 15];
        let [user, system] = USER_AND_SYSTEM.map(|number| self.stat(number).unwrap());
        (user + system) as f64 / rustix::param::clock_ticks_per_second() as f64
    }

    pub fn resident_mib(self) -> f64 {
        self.mib("VmRSS")
    }

    pub fn peak_resident_mib(self) -> f64 {
        self.mib("VmHWM")
    }

    pub fn descriptors(self) -> f64 {
        fs::read_dir(format!("/proc/{}/fd", self.0)).unwrap().count() as f64
    }

    pub fn kill(self) {
        _ = kill_process(Pid::from_raw(self.0 as i32).unwrap(), Signal::KILL);
    }
}
