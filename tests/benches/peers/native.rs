//! The same routes on bare hyper, with no framework, limit or sandbox: as fast as these libraries go.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use minijinja::value::Serde;
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio_postgres::{Client, NoTls, Statement};
use wasmboot::BoxError;
use wasmtime::component::{ComponentType, Lift, Lower};

use super::sandboxed::Guests;

const POOL: usize = 10;
const SHARED_CONNECTIONS: usize = 2;
const ITEM: &str = "select id, name, cents from items where id = $1";
const STATEMENTS: [&str; 5] = [
    ITEM,
    "select id, words from sayings",
    "insert into orders (item) values ($1) returning id",
    "insert into payments values ($1, $2)",
    "insert into parcels values ($1, $2)",
];

/// How the server uses PostgreSQL, and whether it has guests.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Each request takes a connection from the pool, and waits for each answer before it sends more.
    Pooled,
    /// Concurrent reads share a few connections, and `BEGIN` is sent with a transaction's first statement.
    Pipelined,
    /// The text and the row pass the same components as in wasmboot.
    Sandboxed,
}

impl Mode {
    /// With this argument, the benchmark's program runs as the server.
    pub fn argument(self) -> &'static str {
        match self {
            Self::Pooled => "serve-natively",
            Self::Pipelined => "serve-pipelined",
            Self::Sandboxed => "serve-sandboxed",
        }
    }

    pub fn from_argument(argument: &str) -> Option<Self> {
        [Self::Pooled, Self::Pipelined, Self::Sandboxed]
            .into_iter()
            .find(|mode| mode.argument() == argument)
    }
}

#[derive(Serialize)]
struct Greeting {
    message: &'static str,
}

#[derive(Serialize, ComponentType, Lift, Lower)]
#[component(record)]
pub struct Item {
    id: i64,
    name: String,
    cents: i64,
}

#[derive(Serialize)]
struct Saying {
    id: i32,
    words: String,
}

#[derive(Serialize, Deserialize)]
struct Order {
    item: i64,
    cents: i64,
}

struct State {
    mode: Mode,
    /// Empty on PostgreSQL.
    sqlite_path: String,
    permits: Semaphore,
    idle: Mutex<Vec<(Client, Vec<Statement>)>>,
    /// The connections for pipelined reads, which take them in turn.
    shared: Vec<(Client, Vec<Statement>)>,
    reads: AtomicUsize,
    templates: minijinja::Environment<'static>,
}

/// A connection that returns to the pool when it is dropped.
struct PooledConnection<'a> {
    state: &'a State,
    connection: Option<(Client, Vec<Statement>)>,
    _permit: SemaphorePermit<'a>,
}

impl PooledConnection<'_> {
    fn client(&self) -> &Client {
        &self.connection.as_ref().unwrap().0
    }

    fn statement(&self, at: usize) -> &Statement {
        &self.connection.as_ref().unwrap().1[at]
    }
}

impl Drop for PooledConnection<'_> {
    fn drop(&mut self) {
        self.state.idle.lock().unwrap().extend(self.connection.take());
    }
}

async fn connect(url: &str) -> Client {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await.unwrap();
    tokio::spawn(connection);
    client
}

async fn connect_and_prepare(url: &str) -> (Client, Vec<Statement>) {
    let client = connect(url).await;
    let statements = futures_util::future::try_join_all(STATEMENTS.map(|text| client.prepare(text))).await;
    (client, statements.unwrap())
}

pub fn count_writes(url: &str) -> i64 {
    let sum = "select (select count(*) from orders) + (select count(*) from payments) + (select count(*) from parcels)";
    Runtime::new()
        .unwrap()
        .block_on(async { connect(url).await.query_one(sum, &[]).await.unwrap().get(0) })
}

impl State {
    async fn new(mode: Mode, url: &str) -> Self {
        let sqlite_path = url.strip_prefix("sqlite:").unwrap_or_default().to_owned();
        let mut idle = Vec::new();
        while sqlite_path.is_empty() && idle.len() < POOL {
            idle.push(connect_and_prepare(url).await);
        }
        let mut shared = Vec::new();
        while mode == Mode::Pipelined && shared.len() < SHARED_CONNECTIONS {
            shared.push(connect_and_prepare(url).await);
        }
        let mut templates = minijinja::Environment::new();
        let page = include_str!("../../peers/wasmboot/templates/sayings.html");
        templates.add_template("sayings.html", page).unwrap();
        Self {
            mode,
            sqlite_path,
            permits: Semaphore::new(POOL),
            idle: Mutex::new(idle),
            shared,
            reads: AtomicUsize::new(0),
            templates,
        }
    }

    async fn acquire(&self) -> Result<PooledConnection<'_>, BoxError> {
        let permit = self.permits.acquire().await?;
        Ok(PooledConnection {
            state: self,
            connection: self.idle.lock().unwrap().pop(),
            _permit: permit,
        })
    }

    /// tokio-postgres pipelines the statements that are given to one client at the same time.
    fn next_shared(&self) -> Option<&(Client, Vec<Statement>)> {
        let is_pipelined = self.mode == Mode::Pipelined;
        is_pipelined.then(|| &self.shared[self.reads.fetch_add(1, Ordering::Relaxed) % SHARED_CONNECTIONS])
    }

    /// Queries on the runtime's own thread. Each thread has a connection.
    fn sqlite_item(&self, id: i32) -> rusqlite::Result<Item> {
        thread_local!(static CONNECTION: OnceLock<rusqlite::Connection> = const { OnceLock::new() });
        CONNECTION.with(|connection| {
            let connection = connection.get_or_init(|| rusqlite::Connection::open(&self.sqlite_path).unwrap());
            let item = |row: &rusqlite::Row<'_>| {
                Ok(Item {
                    id: row.get(0)?,
                    name: row.get(1)?,
                    cents: row.get(2)?,
                })
            };
            connection.prepare_cached(ITEM)?.query_row([id], item)
        })
    }
}

async fn item(state: Arc<State>, id: i32) -> Result<Item, BoxError> {
    if !state.sqlite_path.is_empty() {
        return Ok(state.sqlite_item(id)?);
    }
    let row = if let Some((client, statements)) = state.next_shared() {
        client.query_one(&statements[0], &[&id]).await?
    } else {
        let connection = state.acquire().await?;
        connection.client().query_one(connection.statement(0), &[&id]).await?
    };
    Ok(Item {
        id: row.get::<_, i32>(0).into(),
        name: row.get(1),
        cents: row.get(2),
    })
}

async fn page(state: Arc<State>) -> Result<String, BoxError> {
    let rows = if let Some((client, statements)) = state.next_shared() {
        client.query(&statements[1], &[]).await?
    } else {
        let connection = state.acquire().await?;
        connection.client().query(connection.statement(1), &[]).await?
    };
    let mut sayings = Vec::from_iter(rows.iter().map(|row| Saying {
        id: row.get(0),
        words: row.get(1),
    }));
    sayings.sort_by(|first, second| first.words.cmp(&second.words));
    let template = state.templates.get_template("sayings.html")?;
    Ok(template.render(minijinja::context! { model => Serde(&sayings) })?)
}

async fn place(state: Arc<State>, order: Order) -> Result<Order, BoxError> {
    let connection = state.acquire().await?;
    let client = connection.client();
    let begin = client.batch_execute("begin");
    let insert = async { client.query_one(connection.statement(2), &[&order.item]).await };
    let row = if state.mode == Mode::Pipelined {
        // It polls the two in this order, and each is sent when it is first polled.
        futures_util::future::try_join(begin, insert).await?.1
    } else {
        begin.await?;
        insert.await?
    };
    let id: i64 = row.get(0);
    client.execute(connection.statement(3), &[&id, &order.cents]).await?;
    client.execute(connection.statement(4), &[&id, &order.item]).await?;
    client.batch_execute("commit").await?;
    Ok(order)
}

fn respond(media: &'static str, body: impl Into<Bytes>) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(media));
    response
}

async fn answer(state: Arc<State>, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, BoxError> {
    const HELLO: &str = "Hello, world!";
    const JSON: &str = "application/json";
    Ok(match request.uri().path() {
        "/text" => respond("text/plain; charset=utf-8", HELLO),
        "/json" => respond(JSON, serde_json::to_vec(&Greeting { message: HELLO })?),
        "/sayings" => respond("text/html; charset=utf-8", page(state).await?),
        "/orders" => {
            let order = serde_json::from_slice(&request.into_body().collect().await?.to_bytes())?;
            // In a task, so that a client that hangs up leaves no transaction open.
            let mut response = respond(JSON, serde_json::to_vec(&tokio::spawn(place(state, order)).await??)?);
            *response.status_mut() = StatusCode::CREATED;
            response
        }
        path => {
            let id = path.strip_prefix("/items/").ok_or("there is no such path")?.parse()?;
            respond(JSON, serde_json::to_vec(&item(state, id).await?)?)
        }
    })
}

async fn answer_from_guests(
    guests: Arc<Guests>,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>, BoxError> {
    Ok(match request.uri().path().strip_prefix("/items/") {
        Some(id) => respond(
            "application/json",
            serde_json::to_vec(&guests.item(id.parse()?).await?)?,
        ),
        None => respond("text/plain; charset=utf-8", guests.text().await?),
    })
}

pub fn serve(mode: Mode, address: &str, url: &str) -> ! {
    Runtime::new().unwrap().block_on(async {
        let state = Arc::new(State::new(mode, url).await);
        let guests = (mode == Mode::Sandboxed).then(|| {
            let state = state.clone();
            Guests::new(move |id| state.sqlite_item(id.try_into().ok()?).ok()).unwrap()
        });
        let listener = tokio::net::TcpListener::bind(address).await.unwrap();
        loop {
            let (stream, _) = listener.accept().await.unwrap();
            _ = stream.set_nodelay(true);
            let stream = TokioIo::new(stream);
            if let Some(guests) = guests.clone() {
                let service = service_fn(move |request| answer_from_guests(guests.clone(), request));
                tokio::spawn(http1::Builder::new().serve_connection(stream, service));
            } else {
                let state = state.clone();
                let service = service_fn(move |request| answer(state.clone(), request));
                tokio::spawn(http1::Builder::new().serve_connection(stream, service));
            }
        }
    })
}
