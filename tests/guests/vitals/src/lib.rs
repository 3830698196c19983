//! Has a health check whose behaviour a request sets, and records the metrics that requests name.

use std::time::Duration;

use wasmboot_sdk::metrics;
use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:vitals;
    interface vitals {
        feel: func(how: string);
        hold: func() -> u64;
        measure: func(kind: string, name: string, key: string, value: string, amount: f64, series: u32);
    }
    world vitals-bean { export vitals; }"
);

#[derive(Default)]
struct Vitals(String);

#[bean]
impl vitals::Guest for Vitals {
    #[get("/feel/{how}")]
    fn feel(&mut self, how: String) {
        self.0 = how;
    }

    /// Keeps the instance busy until the request's body has come.
    #[post("/hold")]
    fn hold() -> u64 {
        std::io::copy(&mut wasmboot_sdk::web::request::body(), &mut std::io::sink()).unwrap()
    }

    #[get("/{kind}/{name}/{amount}")]
    fn measure(
        kind: String,
        name: String,
        #[param(default = "shade")] key: String,
        #[param(default = "")] value: String,
        amount: f64,
        #[param(default = 1)] series: u32,
    ) {
        for at in 0..series {
            let value = if at == 0 { value.clone() } else { at.to_string() };
            let tags = [(key.as_str(), value.as_str())];
            match kind.as_str() {
                "count" => metrics::count(&name, &tags, amount),
                "gauge" => metrics::gauge(&name, &tags, amount),
                _ => metrics::time(&name, &tags, Duration::from_secs_f64(amount)),
            }
        }
    }

    #[health]
    fn check(&self) -> Result<Vec<(String, String)>, String> {
        match self.0.as_str() {
            "ill" => return Err("it feels ill".to_owned()),
            "dead" => std::process::abort(),
            "slow" => std::thread::sleep(Duration::from_secs(3)),
            _ => {}
        }
        Ok(vec![("feels".to_owned(), self.0.clone())])
    }
}
