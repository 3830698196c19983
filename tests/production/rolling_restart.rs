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

crate::trials![the_shop_survives_a_rolling_restart_and_a_kill];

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
struct Progress {
    is_done: AtomicBool,
    /// Whether a replica has been killed, after which a request may fail.
    may_fail: AtomicBool,
    orders: AtomicUsize,
    /// The e-mail address of each order that was confirmed.
    acknowledged: Mutex<BTreeSet<String>>,
    errors: Mutex<Vec<String>>,
}

struct Customer {
    shop: SocketAddr,
    cookies: Cookies,
    token: String,
}

/// A request failed, as opposed to returning a wrong response.
struct RequestFailed(String);

impl Customer {
    fn ask(&mut self, target: &str, form: &str, status: u16) -> Result<Response, RequestFailed> {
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
        let response = send(self.shop, target, &headers, form.as_bytes())
            .map_err(|error| RequestFailed(format!("{target}: {error}")))?;
        self.cookies.update(&response);
        if response.status == status {
            Ok(response)
        } else {
            Err(RequestFailed(format!(
                "{target}: {} {}",
                response.status,
                response.text()
            )))
        }
    }

    /// Fills a cart over several requests, which go to either replica, and orders it.
    fn shop(&mut self, email: &str, progress: &Progress) -> Result<(), RequestFailed> {
        self.token = self.ask("GET /", "", 200)?.csrf_token();
        for quantity in 1..=3 {
            self.ask("POST /cart/add", "id=tea", 303)?;
            let cart = self.ask("GET /cart", "", 200)?.text();
            if !cart.contains(&format!(
                "name=\"quantity\" value=\"{}\" aria-label=\"One more",
                quantity + 1
            )) {
                progress
                    .errors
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
        progress.acknowledged.lock().unwrap().insert(email.to_owned());
        progress.orders.fetch_add(1, Ordering::Relaxed);
        self.ask("GET /order", "", 200).map(drop)
    }
}

fn keep_shopping(shop: SocketAddr, number: usize, progress: &Progress) {
    for round in (0..).take_while(|_| !progress.is_done.load(Ordering::Relaxed)) {
        let mut customer = Customer {
            shop,
            cookies: Cookies::default(),
            token: String::new(),
        };
        if let Err(RequestFailed(reason)) = customer.shop(&format!("c{number}-{round}@example.com"), progress)
            && !progress.may_fail.load(Ordering::Relaxed)
        {
            progress.errors.lock().unwrap().push(reason);
        }
    }
}

/// Stops the customers' threads, also after a panic, which would otherwise leave them running.
struct StopOnDrop<'a>(&'a Progress);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.is_done.store(true, Ordering::Relaxed);
    }
}

fn the_shop_survives_a_rolling_restart_and_a_kill() -> Result<(), String> {
    let database = Database::Postgres(Postgres::new()?);
    let redis = Server::redis()?;
    let addresses = [free_address(), free_address()];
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
    // This acts as a load balancer that watches readiness. nginx's old worker exits once its requests have ended.
    let route_to = |replicas: &[SocketAddr]| {
        let reloads = || nginx.log().matches("gracefully shutting down").count();
        let before = reloads();
        nginx.configure(&nginx_config(replicas));
        nginx.signal(Signal::HUP);
        eventually("nginx has reloaded", || reloads() > before);
    };
    let mut replicas = Vec::from(addresses.map(start));
    let progress = Progress::default();
    let wait_for_orders = || {
        let before = progress.orders.load(Ordering::Relaxed);
        eventually("more is ordered", || {
            progress.orders.load(Ordering::Relaxed) >= before + 20 || !progress.errors.lock().unwrap().is_empty()
        });
    };
    std::thread::scope(|scope| {
        let progress = &progress;
        let _stop = StopOnDrop(progress);
        for number in 0..CUSTOMERS {
            scope.spawn(move || keep_shopping(nginx.address, number, progress));
        }
        for address in addresses {
            wait_for_orders();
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
        wait_for_orders();
        progress.may_fail.store(true, Ordering::Relaxed);
        for address in addresses {
            drop(replicas.remove(0));
            wait_for_orders();
            replicas.push(start(address));
            wait_for_orders();
        }
    });
    assert_eq!(progress.errors.lock().unwrap().first(), None);

    let query = |text: &str| {
        succeed(
            site.command(&["call", "clerk", &format!("perform(\"rows {text}\")")])
                .envs(database.variables()),
        )
    };
    let stored = query("select email from orders");
    assert_eq!(
        progress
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
