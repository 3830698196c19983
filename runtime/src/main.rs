//! The `wasmboot` command.

fn main() -> std::process::ExitCode {
    wasmboot::main()
}
