use wasmboot_sdk::prelude::*;

#[derive(Settings)]
struct Unsupported {
    address: std::net::IpAddr,
}

#[derive(Settings)]
struct Misspelt {
    #[setting(defualt = 1)]
    count: u8,
}

#[derive(Settings)]
struct OutOfRange {
    #[setting(max = 300)]
    count: u8,
}

#[derive(Settings)]
enum NoStruct {}

mod wit {
    wasmboot_sdk::bindings!(inline = "package a:b; world w { import wasmboot:web/request; }");
}

mod worlds {
    wasmboot_sdk::bindings!(inline = "package a:b; world one {} world other {}");
}

fn main() {}
