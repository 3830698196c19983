//! The manual's snippets compile, and do what their pages say.
//!
//! `snippets/` is an application whose files give the snippets their surroundings. There, a comment `PAGE: TEXT` stands
//! for the one block of that page which holds the text. After it, each ` … CODE` fills the block's next `…`.
//! `beans/NAME.rs` is the source of a bean.

use std::path::Path;

use regex_lite::{Captures, Regex};
use wasmboot::{Application, BoxError};

use crate::manual::{blocks, pages, read};
use crate::support::{App, assert_contains, block_on, guests, output, repository, succeed, tools};

crate::trials![
    every_block_of_rust_is_covered_by_a_test,
    the_beans_build_and_do_what_their_pages_say,
    the_tests_of_the_examples_pass,
    the_shop_answers_the_call,
    the_shop_is_tested_from_rust,
];

fn block(page: &str, part: &str) -> String {
    let text = read(&repository().join(page));
    let found = Vec::from_iter(blocks(r"\w+", &text).into_iter().filter(|block| block.contains(part)));
    assert_eq!(found.len(), 1, "just one block of {page} must hold {part:?}");
    found[0].to_owned()
}

/// Returns each file's path in `snippets/`, its text with the blocks filled in, and those blocks as their pages have
/// them.
fn files() -> Vec<(String, String, Vec<String>)> {
    let root = repository().join("tests/snippets");
    let comment = Regex::new(r"(?://|#) (\S+\.md): (.*)").unwrap();
    let entries = ["", "beans", "migrations", "tests", "wit"].map(|folder| root.join(folder).read_dir().unwrap());
    let paths = entries.into_iter().flatten().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| path.is_file())
        .map(|path| {
            let text = read(&path);
            let mut pasted = Vec::new();
            let text = comment.replace_all(&text, |found: &Captures| {
                let mut parts = found[2].split(" … ");
                let block = block(&found[1], parts.next().unwrap());
                pasted.push(block.clone());
                parts.fold(block, |block, code| block.replacen('…', code, 1))
            });
            let name = path.strip_prefix(&root).unwrap().display().to_string();
            (name, text.into_owned(), pasted)
        })
        .collect()
}

/// `developer_loop` follows the tutorial, and host code is compiled as a part of the tests.
fn every_block_of_rust_is_covered_by_a_test() {
    let pasted = Vec::from_iter(files().into_iter().flat_map(|(.., pasted)| pasted));
    let bare = |code: &str| code.replace(char::is_whitespace, "");
    let host = bare(concat!(
        include_str!("library_example.rs"),
        include_str!("starter_example.rs"),
        include_str!("snippets.rs")
    ));
    for page in pages().iter().filter(|page| !page.ends_with("tutorial.md")) {
        for block in blocks("rust", &read(page)) {
            assert!(
                pasted.iter().any(|known| known == block) || host.contains(&bare(block)),
                "give this block of {} a place in tests/snippets:\n{block}",
                page.display()
            );
        }
    }
}

fn the_beans_build_and_do_what_their_pages_say() {
    // Building a guest makes sure that a compiler for Rust beans is installed.
    guests::guest("owner");
    let app = App::new("app.scan = ['beans']");
    let wasmboot = |arguments: &[&str]| {
        let (code, text, log) = output(app.command(arguments).env("CARGO_TARGET_DIR", tools::shared_target()));
        assert_eq!(code, 0, "{text}{log}");
        text + &log
    };
    let mut files = files();
    for (path, ..) in &mut files {
        if let Some(bean) = path.strip_prefix("beans/").and_then(|file| file.strip_suffix(".rs")) {
            wasmboot(&["add", bean]);
            *path = format!("beans/{bean}/src/lib.rs");
        }
    }
    std::fs::remove_dir_all(app.path("wit")).unwrap();
    for (path, text, _) in files.iter() {
        app.write(path, text);
    }

    let plan = wasmboot(&["check", "--format=mermaid"]);
    assert_contains(&plan, "catalog<br>pooled");
    assert_contains(&plan, "campaigns<br>tenant");
    let report = wasmboot(&["test", "--no-capture", "--checkout.timeout=2s"]);
    for part in [
        "test result: ok. 1 passed",
        "At most 10 within Some(2s)",
        "order 1 has been placed",
        "Confirmed order 1",
        "catalog.reserve did not succeed",
        "It is there already",
    ] {
        assert_contains(&report, part);
    }
}

/// A package runs the tests of the working folder, so the examples' own folders stay as they are.
fn the_tests_of_the_examples_pass() {
    for (example, part, passed) in [("shop", "[properties]", 2), ("conduit", "[[before]]", 1)] {
        let app = App::new("");
        let folder = repository().join("components").join(example);
        succeed(app.command(&["package", "-o", "example.wapp"]).arg(folder));
        app.write("tests/page.toml", block("docs/testing.md", part));
        assert_contains(
            &succeed(&mut app.command(&["test", "example.wapp"])),
            &format!("test result: ok. {passed} passed"),
        );
    }
}

fn the_shop_answers_the_call() {
    let session = block("docs/commands.md", "$ wasmboot call");
    let (line, expected) = session.strip_prefix("$ wasmboot").unwrap().split_once('\n').unwrap();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!("\"$0\" {line}"), guests::WASMBOOT]);
    let (_, answer, log) = output(shell.env("APP_DATA_TEMPORARY", "true").current_dir(repository()));
    assert_eq!(answer, expected, "{log}");
}

fn the_shop_is_tested_from_rust() {
    block_on(test_the_shop(&repository().join("components/shop"))).unwrap();
}

async fn test_the_shop(shop_folder: &Path) -> Result<(), BoxError> {
    let shop = Application::builder(shop_folder)
        .for_test()
        .property("logging.level.root", "warn")
        .stub("catalog", [("products", "[]")])
        .start()
        .await?;
    let response = shop.request(http::Request::get("/api/products").body("")?).await?;
    assert_eq!(response.body(), "[]");
    let products = shop.call("api", "list-products", &[false.into()]).await?;
    assert_eq!(products, serde_json::json!([]));
    shop.close().await;
    Ok(())
}
