//! Writes lines to something that has a reader, such as a pipe or a terminal, without depending on that reader.
//!
//! A line is written at once if there is room for it, so it keeps its place among the process's other output, and a crash
//! does not lose it. Otherwise it joins a backlog, which a thread writes. A full backlog slows the writers down for as long
//! as the reader makes headway. Once that has stopped, lines are dropped and counted.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use wasmboot_config::policy::Policy;

const MAX_BACKLOG_BYTES: usize = 4 << 20;
/// A writer that finds the backlog full waits for this much room, for at most `MAX_WAIT`.
const ROOM_BYTES: usize = 64 << 10;
const MAX_WAIT: Duration = Duration::from_millis(500);
/// `PIPE_BUF`: a pipe that is ready takes this much without blocking, and in one piece.
const MAX_WRITE_BYTES: usize = if cfg!(target_os = "linux") { 4096 } else { 512 };

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// Returns how many lines the process's log has dropped.
pub fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Ordering::Relaxed)
}

pub(super) struct Pipe {
    target: Box<dyn AsFd + Send + Sync>,
    /// Makes the line that stands for a number of dropped ones.
    describe_loss: fn(u64) -> String,
    /// Held while `target` is written to. It is taken before `backlog`.
    writing: Mutex<()>,
    backlog: Mutex<Backlog>,
    has_shrunk: Condvar,
}

#[derive(Default)]
struct Backlog {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// The bytes that have ever left it.
    written: u64,
    /// When the reader last took something. It is set for as long as the thread runs.
    last_progress: Option<Instant>,
    /// It stays set until half of the backlog has been written, so that nobody waits for a reader that has stopped.
    is_dropping: bool,
}

enum Entry {
    Text(Vec<u8>),
    Dropped(u64),
}

impl Pipe {
    pub fn new(target: impl AsFd + Send + Sync + 'static, describe_loss: fn(u64) -> String) -> Arc<Self> {
        Arc::new(Self {
            target: Box::new(target),
            describe_loss,
            writing: Mutex::default(),
            backlog: Mutex::default(),
            has_shrunk: Condvar::new(),
        })
    }

    pub fn write(self: &Arc<Self>, text: &str) {
        // Another process may take the room that a write has counted on, so the wait for that write has a limit.
        if !self.has_backlog()
            && let Some(_writing) = self.writing.try_lock_for(MAX_WAIT)
            && !self.has_backlog()
        {
            let rest = self.write_while_ready(text.as_bytes(), Some(&Timespec::default()));
            if !rest.is_empty() {
                let mut backlog = self.backlog.lock();
                backlog.bytes += rest.len();
                backlog.entries.push_front(Entry::Text(rest.to_vec()));
                self.start_thread(&mut backlog);
            }
            return;
        }
        let mut backlog = self.backlog.lock();
        self.wait_for_room(&mut backlog);
        backlog.push(text);
        self.start_thread(&mut backlog);
    }

    /// Waits until the backlog has been written, or until the reader has taken nothing for as long as `patience`.
    pub fn flush(&self, patience: Duration) {
        let mut backlog = self.backlog.lock();
        while let Some(last_progress) = backlog.last_progress
            && last_progress.elapsed() < patience
        {
            self.has_shrunk.wait_until(&mut backlog, last_progress + patience);
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.lock().last_progress.is_some()
    }

    fn wait_for_room(&self, backlog: &mut MutexGuard<'_, Backlog>) {
        if backlog.bytes < MAX_BACKLOG_BYTES || backlog.is_dropping {
            return;
        }
        let deadline = Instant::now() + MAX_WAIT;
        // The room is counted in bytes written, since other writers may use it up before this one wakes.
        let target = backlog.written + ROOM_BYTES as u64;
        while !backlog.is_dropping && backlog.written < target {
            if self.has_shrunk.wait_until(backlog, deadline).timed_out() {
                backlog.is_dropping = backlog.written < target;
            }
        }
    }

    /// If no thread can be started, the next line tries again.
    fn start_thread(self: &Arc<Self>, backlog: &mut Backlog) {
        if backlog.last_progress.is_some() {
            return;
        }
        let this = self.clone();
        let thread = Policy::process().spawn_thread("log", move || this.write_backlog());
        backlog.last_progress = thread.is_ok().then(Instant::now);
    }

    fn write_backlog(&self) {
        let _writing = self.writing.lock();
        loop {
            let mut backlog = self.backlog.lock();
            let Some(entry) = backlog.pop() else {
                backlog.entries = VecDeque::new();
                backlog.last_progress = None;
                self.has_shrunk.notify_all();
                return;
            };
            drop(backlog);
            let (text, counted_bytes) = match entry {
                Entry::Dropped(count) => ((self.describe_loss)(count).into_bytes(), 0),
                Entry::Text(text) => {
                    let bytes = text.len();
                    (text, bytes)
                }
            };
            for piece in text.chunks(MAX_WRITE_BYTES) {
                self.write_while_ready(piece, None);
                self.backlog.lock().last_progress = Some(Instant::now());
            }
            let mut backlog = self.backlog.lock();
            backlog.bytes -= counted_bytes;
            backlog.written += counted_bytes as u64;
            backlog.is_dropping &= backlog.bytes > MAX_BACKLOG_BYTES / 2;
            self.has_shrunk.notify_all();
        }
    }

    /// Returns what is left once the target has had no room for as long as `timeout`. What it refuses is given up, since
    /// a reader that has gone does not come back.
    fn write_while_ready<'a>(&self, mut text: &'a [u8], timeout: Option<&Timespec>) -> &'a [u8] {
        let target = self.target.as_fd();
        while !text.is_empty() {
            match poll(&mut [PollFd::new(&target, PollFlags::OUT)], timeout) {
                Ok(0) => break,
                Err(Errno::INTR) => continue,
                _ => {}
            }
            match rustix::io::write(target, &text[..text.len().min(MAX_WRITE_BYTES)]) {
                Ok(written @ 1..) => text = &text[written..],
                // The descriptor is non-blocking if the process that shares it has made it so.
                Err(Errno::AGAIN) if timeout.is_some() => break,
                Err(Errno::AGAIN | Errno::INTR) => {}
                _ => return &[],
            }
        }
        text
    }
}

impl Backlog {
    fn push(&mut self, text: &str) {
        if !self.is_dropping {
            self.bytes += text.len();
            self.entries.push_back(Entry::Text(text.into()));
            return;
        }
        let lines = text.lines().count() as u64;
        DROPPED_LINES.fetch_add(lines, Ordering::Relaxed);
        match self.entries.back_mut() {
            Some(Entry::Dropped(count)) => *count += lines,
            _ => self.entries.push_back(Entry::Dropped(lines)),
        }
    }

    /// Joins as many whole lines as one write takes.
    fn pop(&mut self) -> Option<Entry> {
        let mut first = self.entries.pop_front()?;
        while let Entry::Text(text) = &mut first
            && let Some(Entry::Text(next)) = self.entries.front()
            && text.len() + next.len() <= MAX_WRITE_BYTES
        {
            text.extend_from_slice(next);
            self.entries.pop_front();
        }
        Some(first)
    }
}
