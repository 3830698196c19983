//! The application that the examples in the library's documentation run.

use tempfile::TempDir;

const MANIFEST: &str = r#"
app.name = "sums"
server.port = 0

[beans.calculator]
source = "calculator.wasm"
functions.add.route = "GET /add"
"#;

const CALCULATOR: &str = r#"(component
  (core module $code (func (export "add") (param i32 i32) (result i32) (i32.add (local.get 0) (local.get 1))))
  (core instance $code (instantiate $code))
  (func (export "add") (param "a" s32) (param "b" s32) (result s32) (canon lift (core func $code "add"))))"#;

/// Returns a folder with an application whose bean `calculator` has `add: func(a: s32, b: s32) -> s32` at `GET /add`.
pub fn calculator() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("app.toml"), MANIFEST).unwrap();
    std::fs::write(
        folder.path().join("calculator.wasm"),
        wat::parse_str(CALCULATOR).unwrap(),
    )
    .unwrap();
    folder
}
