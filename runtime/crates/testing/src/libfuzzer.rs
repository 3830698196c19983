//! Runs a fuzz target under libFuzzer, which `tests/fuzz` links in.
//!
//! A panic does not end the run. The shortest input for each panic is saved in `found/`. libFuzzer's inputs are too
//! short to overflow a stack or to show quadratic time, so a third of the time goes to inputs in which one piece is
//! repeated.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int, c_void};
use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

type Check<'a> = &'a dyn Fn(&[u8]);
type Callback = extern "C" fn(*const u8, usize) -> c_int;
type Driver = unsafe extern "C" fn(*mut c_int, *mut *const *const c_char, Callback) -> c_int;

thread_local! {
    static RUN: RefCell<Option<Run>> = const { RefCell::new(None) };
    /// The location and the message of the latest panic.
    static PANIC: RefCell<(String, String)> = const { RefCell::new((String::new(), String::new())) };
}

struct Run {
    check: Check<'static>,
    folder: PathBuf,
    seconds_stretching: f64,
}

pub fn run(folder: PathBuf, seeds: &[Vec<u8>], words: &[&[u8]], check: Check<'_>) -> ! {
    // SAFETY: the name ends in a zero.
    let driver = unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"LLVMFuzzerRunDriver".as_ptr()) };
    assert!(!driver.is_null(), "libFuzzer is not linked in; use tests/fuzz");
    for name in ["corpus", "found"] {
        fs::create_dir_all(folder.join(name)).unwrap();
    }
    for (at, seed) in seeds.iter().enumerate() {
        fs::write(folder.join(format!("corpus/seed-{at}")), seed).unwrap();
    }
    let escaped = |word: &[u8]| String::from_iter(word.iter().map(|byte| format!("\\x{byte:02x}")));
    let entries = words.iter().map(|word| format!("\"{}\"\n", escaped(word)));
    fs::write(folder.join("words"), String::from_iter(entries)).unwrap();

    let shown = folder.display();
    let flags = std::env::var("FUZZ_FLAGS").unwrap_or_default();
    let own = [
        "fuzz".to_owned(),
        format!("-dict={shown}/words"),
        format!("-artifact_prefix={shown}/found/"),
        format!("{shown}/corpus"),
    ];
    let arguments = own.iter().map(String::as_str).chain(flags.split_whitespace());
    let arguments = Vec::from_iter(arguments.map(|argument| CString::new(argument).unwrap()));
    let pointers = Vec::from_iter(arguments.iter().map(|argument| argument.as_ptr()));

    std::panic::set_hook(Box::new(|panic| {
        let place = panic.location().map(|at| at.to_string().replace(['/', ':'], "-"));
        PANIC.set((place.unwrap_or_default(), panic.to_string()));
    }));
    RUN.set(Some(Run {
        // SAFETY: this function does not return, so what it borrows lasts as long as it is used.
        check: unsafe { std::mem::transmute::<Check<'_>, Check<'static>>(check) },
        folder,
        seconds_stretching: 0.0,
    }));
    // SAFETY: `Driver` is the function's signature. The count matches the arguments, which outlive the call.
    let code = unsafe {
        let driver = std::mem::transmute::<*mut c_void, Driver>(driver);
        driver(&mut (pointers.len() as c_int), &mut pointers.as_ptr(), on_input)
    };
    std::process::exit(code)
}

extern "C" fn on_input(data: *const u8, size: usize) -> c_int {
    // SAFETY: libFuzzer passes an allocation of this size, also when that is 0.
    let input = unsafe { std::slice::from_raw_parts(data, size) };
    RUN.with_borrow_mut(|run| {
        let run = run.as_mut().unwrap();
        if run.passes(input) && !input.is_empty() && 3.0 * run.seconds_stretching < cpu_seconds() {
            let start = cpu_seconds();
            run.stretch(input);
            run.seconds_stretching += cpu_seconds() - start;
        }
    });
    0
}

impl Run {
    fn passes(&self, input: &[u8]) -> bool {
        let outcome = catch_unwind(AssertUnwindSafe(|| (self.check)(input)));
        if outcome.is_err() {
            PANIC.with_borrow(|(place, message)| self.save(place, input, message));
        }
        outcome.is_ok()
    }

    fn save(&self, name: &str, input: &[u8], why: &str) {
        let path = self.folder.join("found").join(name);
        if !path.metadata().is_ok_and(|known| known.len() <= input.len() as u64) {
            fs::write(path.with_added_extension("why"), why).unwrap();
            fs::write(path, input).unwrap();
        }
    }

    /// Repeats a piece of the input, and quadruples the size for as long as that takes clearly more than four times as
    /// long.
    fn stretch(&self, input: &[u8]) {
        let start = fastrand::usize(..input.len());
        let end = input
            .len()
            .min(start + fastrand::choice([1, 2, 3, 4, 6, 9, 14]).unwrap());
        let mut before = None;
        for size in [4 << 10, 16 << 10, 64 << 10, 256 << 10] {
            let long = [&input[..start], &repeated(&input[start..end], size), &input[end..]].concat();
            // After a crash, libFuzzer saves only the input that it generated.
            fs::write(self.folder.join("last-stretched"), &long).unwrap();
            let began = cpu_seconds();
            self.passes(&long);
            let seconds = cpu_seconds() - began;
            let growth = before.replace(seconds).map(|before| seconds / before);
            if seconds > 1.0 && growth.is_none_or(|growth| growth > 10.0) {
                let name = format!("slow-{}", &blake3::hash(&input[start..end]).to_hex()[..8]);
                return self.save(&name, &long, &format!("{seconds:.1} s for {size} bytes"));
            }
            if growth.is_some_and(|growth| growth < 5.0) {
                return;
            }
        }
    }
}

/// A `0` in the piece counts up, so that keys differ.
fn repeated(piece: &[u8], size: usize) -> Vec<u8> {
    let parts = Vec::from_iter(piece.split(|byte| *byte == b'0'));
    let pieces = (0_usize..).map(|count| parts.join(count.to_string().as_bytes()));
    let mut long = Vec::new();
    for piece in pieces {
        long.extend(piece);
        if long.len() >= size {
            break;
        }
    }
    long
}

/// Returns the thread's CPU time, which does not depend on the machine's other load.
fn cpu_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes only to the structure that it is given.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}
