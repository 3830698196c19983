use wasmboot_sdk::prelude::*;

bindings!();

struct Hello;

#[bean(scope = "pooled")]
impl hello::Guest for Hello {
    #[get("/", view = "home")]
    fn home(#[param(default = "world")] name: String) -> Greeting {
        Self::greet(name)
    }

    #[get("/hello/{name}")]
    fn greet(name: String) -> Greeting {
        let message = format!("Hello, {name}!");
        Greeting { message }
    }
}
