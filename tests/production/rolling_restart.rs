//! Two replicas of the packaged shop behind nginx, on one PostgreSQL and one Redis, under load.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use rustix::process::Signal;

use super::{package_the_shop, ready, succeed};
use crate::support::{
    App, Cookies, Database, Postgres, Response, Running, Server, eventually, free_address, get, send,
};

crate::trials![the_shop_comes_through_a_rolling_restart_and_a_kill];

const CUSTOMERS: usize = 6;

fn nginx_config(replicas: &[SocketAddr]) -> String {
    let servers = String::from_iter(replicas.iter().map(|address| format!("server {address} max_fails=0;")));
    let folders = String::from_iter(
        ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};")),
    );
    format!(
        "daemon off; pid pid; error_log stderr notice; events {{}} http {{ access_log off; {folders} upstream shop {{ {servers} }} \
         server {{ listen ADDRESS; location / {{ proxy_pass http://shop; proxy_buffering off; proxy_set_header Host $http_host; }} }} }}"
    )
}

#[derive(Default)]
struct Tally {
    is_over: AtomicBool,
    /// A replica has been killed, so a request may fail.
    may_fail: AtomicBool,
    orders: AtomicUsize,
    /// The e-mail address of each order that was confirmed.
    acknowledged: Mutex<BTreeSet<String>>,
    faults: Mutex<Vec<String>>,
}

struct Customer {
    shop: SocketAddr,
    cookies: Cookies,
    token: String,
}

/// A request failed, as opposed to an answer that was wrong.
struct Failed(String);

impl Customer {
    fn ask(&mut self, target: &str, form: &str, status: u16) -> Result<Response, Failed> {
        let headers = [
            "accept: text/html",
            "content-type: application/x-www-form-urlencoded",
            &self.cookies.header(),
        ];
        let form = if form.is_empty() {
            String::new()
        } else {
            format!("{form}&_csrf={}", self.token)
        };
        let response =
            send(self.shop, target, &headers, form.as_bytes()).map_err(|error| Failed(format!("{target}: {error}")))?;
        self.cookies.keep(&response);
        if response.status == status {
            Ok(response)
        } else {
            Err(Failed(format!("{target}: {} {}", response.status, response.text())))
        }
    }

    /// Fills a cart over several requests, which go to either replica, and orders it.
    fn shop(&mut self, email: &str, tally: &Tally) -> Result<(), Failed> {
        self.token = self.ask("GET /", "", 200)?.csrf_token();
        for quantity in 1..=3 {
            self.ask("POST /cart/add", "id=tea", 303)?;
            let cart = self.ask("GET /cart", "", 200)?.text();
            if !cart.contains(&format!(
                "name=\"quantity\" value=\"{}\" aria-label=\"One more",
                quantity + 1
            )) {
                tally
                    .faults
                    .lock()
                    .unwrap()
                    .push(format!("the cart of {email} lacks its {quantity} of tea: {cart}"));
            }
        }
        self.ask(
            "POST /checkout",
            &format!("name=Ada&email={email}&address=Lane&payment=card"),
            303,
        )?;
        tally.acknowledged.lock().unwrap().insert(email.to_owned());
        tally.orders.fetch_add(1, Ordering::Relaxed);
        self.ask("GET /order", "", 200).map(drop)
    }
}

fn keep_shopping(shop: SocketAddr, number: usize, tally: &Tally) {
    for round in (0..).take_while(|_| !tally.is_over.load(Ordering::Relaxed)) {
        let mut customer = Customer {
            shop,
            cookies: Cookies::default(),
            token: String::new(),
        };
        if let Err(Failed(reason)) = customer.shop(&format!("c{number}-{round}@example.com"), tally)
            && !tally.may_fail.load(Ordering::Relaxed)
        {
            tally.faults.lock().unwrap().push(reason);
        }
    }
}

/// Also after a panic, or the customers would never stop.
struct Closing<'a>(&'a Tally);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Ordering::Relaxed);
    }
}

fn the_shop_comes_through_a_rolling_restart_and_a_kill() -> Result<(), String> {
    let (database, redis, addresses) = (
        Database::Postgres(Postgres::new()?),
        Server::redis()?,
        [free_address(), free_address()],
    );
    let nginx = Server::new("nginx", "-p . -c config -e stderr", &nginx_config(&addresses))?;
    let site = App::new(
        "app.datasource.migrations = ''\n[beans.clerk]\nsource = 'clerk.wasm'\nallow.datasources = ['default']",
    );
    package_the_shop(&site.path("shop.wapp"), &[]);
    let start = |address: SocketAddr| {
        let mut command = site.command(&[
            "run",
            "shop.wapp",
            &format!("--server.port={}", address.port()),
            "--catalog.stock=1000000",
            "--app.lifecycle.drain-delay=3s",
        ]);
        command
            .envs(database.variables())
            .envs(redis.variables())
            .env_remove("APP_NAME");
        ready(Running::serving(command))
    };
    // As a load balancer does that watches readiness. The old worker ends once its requests have.
    let route_to = |replicas: &[SocketAddr]| {
        let reloads = || nginx.log().matches("gracefully shutting down").count();
        let before = reloads();
        nginx.configure(&nginx_config(replicas));
        nginx.signal(Signal::HUP);
        eventually("nginx has reloaded", || reloads() > before);
    };
    let (mut replicas, tally) = (Vec::from(addresses.map(start)), Tally::default());
    let let_them_shop = || {
        let before = tally.orders.load(Ordering::Relaxed);
        eventually("more is ordered", || {
            tally.orders.load(Ordering::Relaxed) >= before + 20 || !tally.faults.lock().unwrap().is_empty()
        });
    };
    std::thread::scope(|scope| {
        let (tally, _closing) = (&tally, Closing(&tally));
        for number in 0..CUSTOMERS {
            scope.spawn(move || keep_shopping(nginx.address, number, tally));
        }
        for address in addresses {
            let_them_shop();
            let old = replicas.remove(0);
            old.signal(Signal::TERM);
            eventually("it is not ready", || {
                get(address, "/actuator/health/readiness").0 == 503
            });
            route_to(&[replicas[0].address]);
            let (code, log) = old.finish();
            assert!(
                code == 0 && log.contains("order-placed") && !log.contains("ERROR"),
                "{log}"
            );
            replicas.push(start(address));
            route_to(&addresses);
        }
        let_them_shop();
        tally.may_fail.store(true, Ordering::Relaxed);
        for address in addresses {
            drop(replicas.remove(0));
            let_them_shop();
            replicas.push(start(address));
            let_them_shop();
        }
    });
    assert_eq!(tally.faults.lock().unwrap().first(), None);

    let query = |text: &str| {
        succeed(
            site.command(&["call", "clerk", &format!("perform(\"rows {text}\")")])
                .envs(database.variables()),
        )
    };
    let stored = query("select email from orders");
    assert_eq!(
        tally
            .acknowledged
            .lock()
            .unwrap()
            .iter()
            .find(|email| stored.matches(&format!("'{email}")).count() != 1),
        None
    );
    let whole = "select count(*) = (select count(*) from payments) and count(*) = (select count(*) from parcels) and 3 * count(*) = (select sum(sold) from products) as whole from orders";
    assert_eq!(query(whole), "ok(\"(whole=true)\")\n");
    Ok(())
}
