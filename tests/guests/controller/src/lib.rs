//! A controller with a route for each thing that one can do or get wrong.

use std::io::{Read, Write};
use std::time::Duration;

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::web::{Cookie, SameSite, Upload, request, response, session, websockets};

bindings!();

struct Controller;

/// The length, and the sum of the bytes.
fn digest(mut reader: impl Read) -> Result<String, String> {
    let mut piece = vec![0; 256 << 10];
    let mut length = 0_u64;
    let mut sum = 0_u64;
    while let count @ 1.. = reader.read(&mut piece).map_err(|error| error.to_string())? {
        length += count as u64;
        sum += piece[..count].iter().copied().map(u64::from).sum::<u64>();
    }
    Ok(format!("{length}/{sum}"))
}

#[bean(scope = "pooled", wire(tally(optional)))]
impl controller::Guest for Controller {
    /// Greets ${somebody}.
    #[get("/hello/{name}")]
    #[validate(times, min = 1, max = 3)]
    fn hello(name: String, #[param(default = 1)] times: u8) -> String {
        format!("Hello, {name}!").repeat(times.into())
    }

    #[get("/scalars/{id}")]
    fn scalars(
        id: u64,
        colour: Option<Colour>,
        is_on: bool,
        numbers: Vec<i8>,
        rights: Rights,
    ) -> (u64, Option<Colour>, bool, Vec<i8>, Rights) {
        (id, colour, is_on, numbers, rights)
    }

    #[get("/sources")]
    fn sources(
        #[param(from = "header")] trace_id: Option<String>,
        #[param(from = "cookie", default = "light")] theme: String,
        #[param(from = "header", name = "x-speaks")] languages: Vec<String>,
    ) -> (Option<String>, String, Vec<String>) {
        (trace_id, theme, languages)
    }

    #[get("/search")]
    #[validate(search.page, min = 1)]
    fn find(search: Search) -> Search {
        search
    }

    #[get("/files/{*path}")]
    fn rest(path: String) -> String {
        path
    }

    #[post("/people", status = 201)]
    #[validate(person.full_name, not_blank, max = 10)]
    #[validate(person.age, min = 18)]
    #[validate(person.email, email)]
    #[validate(person.tags, max = 2, pattern = "[a-z]+")]
    #[validate(person.homes.zip, min = 1000, max = 9999, message = "is no postcode")]
    fn create(person: Person, dry_run: bool) -> (Person, bool) {
        (person, dry_run)
    }

    #[route("POST,PUT /sum")]
    fn add(left_side: i32, #[param(default = 0)] right_side: i32) -> i64 {
        i64::from(left_side) + i64::from(right_side)
    }

    #[post("/kinds")]
    fn mirror(kinds: Kinds) -> Kinds {
        kinds
    }

    #[post("/echo", consumes = "text/*")]
    fn text(#[param(from = "body")] text: String) -> String {
        text
    }

    #[post(
        "/echo",
        consumes = "application/octet-stream",
        produces = "application/octet-stream"
    )]
    fn bytes(bytes: Vec<u8>) -> Vec<u8> {
        bytes
    }

    #[get("/report")]
    fn report() -> Vec<u8> {
        b"a,b".to_vec()
    }

    #[get("/report", produces = "text/csv")]
    fn report_as_csv() -> String {
        "a,b".to_owned()
    }

    #[get("/maybe/{id}")]
    fn maybe(id: u8) -> Option<u8> {
        (id > 0).then_some(id)
    }

    #[delete("/fail/{how}", errors(sold_out = 409))]
    fn fail(how: String) -> Result<(), Error> {
        match how.as_str() {
            "not-found" => Err(Error::NotFound),
            "conflict" => Err(Error::Conflict("<b>taken</b>".to_owned())),
            "payload" => Err(Error::TooManyRequests(Address {
                street_name: "Queue".to_owned(),
                zip: None,
            })),
            "sold-out" => Err(StockError::SoldOut)?,
            "gone" => Err(StockError::Gone)?,
            "unmapped" => Err(Error::Unmapped("the password".to_owned())),
            "internal" => Ok(response::set_status(0)?),
            "trap" => panic!("the password"),
            _ => Ok(()),
        }
    }

    #[get("/respond/{how}")]
    fn respond(how: String, #[param(default = "")] text: String) -> Result<(), String> {
        match how.as_str() {
            "status" => response::set_status(202)?,
            "header" => response::set_header("x-said", &text)?,
            "cookie" => response::set_cookie(
                Cookie::new("said", &text)
                    .max_age(Duration::from_secs(60))
                    .same_site(SameSite::Strict),
            )?,
            "shared-cookie" => response::set_cookie(Cookie::new("said", "all").domain(&text))?,
            "redirect" => response::redirect(&text),
            "attachment" => response::attachment(&text).and_then(|()| response::set_body("saved"))?,
            "event" => response::send_event(&text, Some("said"), Some("1"))?,
            "long" => response::set_body(text.repeat(1000))?,
            "reject" => response::reject("text", &text),
            "refuse" => return response::set_status(402).map_err(String::from).and(Err(text)),
            _ => return Err(format!("cannot {how}")),
        }
        Ok(())
    }

    #[get("/about")]
    fn about() -> Vec<String> {
        let user = request::attribute("user");
        let mark = request::header("x-mark");
        let greeting = wasmboot_sdk::messages::get("greeting", &[&"Ada"]);
        vec![
            request::path(),
            request::client_address(),
            request::locale(),
            greeting,
            user.unwrap_or_default(),
            mark.unwrap_or_default(),
        ]
    }

    #[post("/uploads")]
    #[validate(files, max = 3)]
    fn store(title: String, files: Vec<Upload>, small: Option<Vec<u8>>) -> Result<Vec<String>, String> {
        let describe = |file: &Upload| {
            Ok(format!(
                "{} {} {} {}",
                file.filename,
                file.content_type,
                file.size,
                digest(file.reader())?
            ))
        };
        [Ok(title), Ok(format!("{small:?}"))]
            .into_iter()
            .chain(files.iter().map(describe))
            .collect()
    }

    #[put("/digest")]
    fn digest() -> Result<String, String> {
        digest(request::body())
    }

    #[get("/download", produces = "application/octet-stream")]
    fn download(size: u64, fail: bool) -> Result<(), String> {
        let mut body = response::stream();
        let piece = vec![7; 256 << 10];
        let mut left = size;
        while let count @ 1.. = left.min(piece.len() as u64) {
            body.write_all(&piece[..count as usize])
                .map_err(|error| error.to_string())
                .inspect_err(|error| info!("{error}"))?;
            left -= count;
        }
        body.flush().map_err(|error| error.to_string())?;
        assert!(!fail, "halfway");
        Ok(())
    }

    #[get("/ticks", produces = "text/event-stream")]
    fn ticks(count: u32) -> Result<(), String> {
        let pause = request::header("x-pause").map_or(20, |millis| millis.parse().unwrap());
        for tick in 0..count {
            response::send_event(&tick.to_string(), None, None).inspect_err(|error| info!("{error}"))?;
            std::thread::sleep(Duration::from_millis(pause));
        }
        Ok(())
    }

    #[get("/sleep")]
    fn sleep(millis: u64) -> String {
        info!("sleeping");
        std::thread::sleep(Duration::from_millis(millis));
        "awake".to_owned()
    }

    #[get("/session/{action}")]
    fn use_session(action: String, #[param(default = "")] text: String) -> Result<String, String> {
        match action.as_str() {
            "set" => session::set("text", &text)?,
            "renew" => session::renew()?,
            "invalidate" => session::invalidate(),
            _ => {}
        }
        Ok(session::get("text").unwrap_or_default())
    }

    #[get("/count")]
    fn count() -> u32 {
        tally::next();
        tally::next()
    }

    #[get("/page")]
    fn page(view: Option<String>) -> Person {
        for view in view.iter() {
            response::set_view(view);
        }
        Person {
            full_name: "<b>\"Ada\"</b>".to_owned(),
            age: 36,
            email: None,
            is_admin: true,
            tags: Vec::new(),
            homes: Vec::new(),
        }
    }

    #[post("/page")]
    #[validate(person.age, min = 18)]
    fn submit(person: Person) -> Result<(), String> {
        match person.full_name.as_str() {
            "taken" => response::reject("full-name", "name.taken"),
            name => session::flash("done", name)?,
        }
        response::redirect("/page");
        Ok(())
    }

    #[websocket("/rooms/{room}", on = "open")]
    fn enter(room: String, token: Option<String>) -> Result<String, Error> {
        token.map_or(Ok(format!("welcome to {room}")), |_| {
            Err(Error::Conflict("no tokens".to_owned()))
        })
    }

    #[websocket("/rooms/{room}")]
    fn say(room: String, text: String) -> Result<Option<String>, String> {
        match text.as_str() {
            "count" => return Ok(Some(tally::next().to_string())),
            "bye" => websockets::current().ok_or("no socket")?.close(4000, "as asked"),
            "session" => return Ok(Some(session::get("text").unwrap_or_default())),
            "trap" => panic!("as asked"),
            _ => _ = websockets::broadcast(&format!("/rooms/{room}"), text)?,
        }
        Ok(None)
    }

    // A function that is left out takes its route with it.
    #[cfg(false)]
    #[websocket("/left-out", on = "close")]
    fn leave(room: String, code: u16) {}

    #[cfg(true)]
    #[websocket("/rooms/{room}", on = "close")]
    fn leave(room: String, code: u16) {
        info!("left {room} with {code}");
    }

    #[websocket("/double")]
    #[validate(address.zip, min = 1000)]
    fn double(address: Address) -> Vec<Address> {
        vec![address; 2]
    }

    #[post("/rooms/{room}")]
    fn announce(room: String, text: String, #[param(default = 1)] times: u32) -> Result<u32, String> {
        (0..times.min(5000))
            .map(|_| Ok(websockets::broadcast(&format!("/rooms/{room}"), text.as_str())?))
            .sum()
    }
}
