//! A bean that uses as much of each resource as a script says. A script is commands separated by `;`. It returns their
//! results, with an error in brackets.

use std::any::Any;
use std::cell::RefCell;
use std::fs::{self, File, OpenOptions};
use std::hint::black_box;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use wasip2::filesystem::preopens::get_directories;
use wasip2::filesystem::types::PathFlags;
use wasip2::http::types::Fields;

wit_bindgen::generate!({
    inline: "package test:lodger; world lodger { export perform: func(script: string) -> string; }",
});

thread_local! {
    static HELD: RefCell<Vec<Box<dyn Any>>> = RefCell::default();
}

struct Lodger;
export!(Lodger);

impl Guest for Lodger {
    fn perform(script: String) -> String {
        let results = script
            .split(';')
            .map(|text| command(text).unwrap_or_else(|error| format!("[{}]", error.kind())));
        results.collect::<Vec<_>>().join(";")
    }
}

fn hold(value: impl Any) {
    HELD.with_borrow_mut(|held| held.push(Box::new(value)));
}

fn command(text: &str) -> io::Result<String> {
    let words: Vec<&str> = text.split_whitespace().collect();
    let number = |word: &str| word.parse::<usize>().unwrap();
    let writable = |path: &str| OpenOptions::new().write(true).create(true).truncate(false).open(path);
    match words[..] {
        ["spin"] => loop {
            black_box(());
        },
        ["recurse"] => _ = recurse(0),
        ["sleep", milliseconds] => {
            println!("sleeping");
            std::thread::sleep(Duration::from_millis(number(milliseconds) as u64));
        }
        ["allocate", mib] => hold(black_box(Vec::<u8>::with_capacity(number(mib) << 20))),
        ["give", bytes] => return Ok("x".repeat(number(bytes))),
        ["random", bytes] => _ = wasip2::random::random::get_random_bytes(number(bytes) as u64),
        ["fields", count] => (0..number(count)).for_each(|_| hold(Fields::new())),
        ["open", path, count] => (0..number(count)).try_for_each(|_| File::open(path).map(hold))?,
        ["release"] => HELD.with_borrow_mut(Vec::clear),

        ["read", path] => return fs::read_to_string(path),
        ["size", path] => return Ok(fs::metadata(path)?.len().to_string()),
        ["list", path] => {
            let mut names = Vec::from_iter(fs::read_dir(path)?.map(|entry| entry.unwrap().file_name()));
            names.sort();
            return Ok(names.join(" ".as_ref()).into_string().unwrap());
        }
        ["write", path, bytes] => fs::write(path, "x".repeat(number(bytes)))?,
        ["append", path, bytes] => {
            let mut file = OpenOptions::new().append(true).open(path)?;
            file.write_all("y".repeat(number(bytes)).as_bytes())?;
            file.sync_all()?;
        }
        ["poke", path, offset] => {
            let mut file = writable(path)?;
            file.seek(SeekFrom::Start(number(offset) as u64))?;
            file.write_all(b"z")?;
        }
        ["resize", path, bytes] => writable(path)?.set_len(number(bytes) as u64)?,
        ["touch", count] => (0..number(count)).try_for_each(|at| writable(&format!("/data/{at}")).map(drop))?,
        ["folder", path] => fs::create_dir_all(path)?,
        ["move", from, to] => fs::rename(from, to)?,
        ["remove", path] if fs::metadata(path)?.is_dir() => fs::remove_dir_all(path)?,
        ["remove", path] => fs::remove_file(path)?,
        ["link", from, to] => {
            let (folder, _) = &get_directories()[0];
            let hard = folder.link_at(PathFlags::empty(), from, folder, &format!("hard-{to}"));
            return Ok(format!("{} {}", hard.is_ok(), folder.symlink_at(from, to).is_ok()));
        }

        ["connect", address] => return io::read_to_string(TcpStream::connect(address)?.take(100)),
        ["listen"] => hold(TcpListener::bind("127.0.0.1:0")?),
        ["ask", address] => {
            let socket = UdpSocket::bind("0.0.0.0:0")?;
            let mut answer = [0; 100];
            socket.connect(address)?;
            socket.send(b"ping")?;
            let length = socket.recv(&mut answer)?;
            return Ok(String::from_utf8_lossy(&answer[..length]).into_owned());
        }
        _ => panic!("there is no command {text}"),
    }
    Ok("ok".to_owned())
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX {
        0
    } else {
        black_box(recurse(depth + 1)) + 1
    }
}
