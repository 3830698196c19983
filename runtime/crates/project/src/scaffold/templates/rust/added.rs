use wasmboot_sdk::prelude::*;

bindings!();

struct MyName;

#[bean]
impl my_name::Guest for MyName {
    fn describe() -> String {
        "This is my-name.".to_owned()
    }
}
