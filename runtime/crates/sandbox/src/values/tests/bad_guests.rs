//! Tests guests whose pointers, lengths, discriminants and text are wrong.

use super::{SANDBOX, binary, instance_config, stub_handler};
use crate::{FunctionId, Instance, InstanceError, Type, Val, Values};

/// Runs a guest with one page of memory, whose export returns `returned` after `body` has run.
async fn run(param: Option<&str>, result: &str, body: &str, returned: i32, allocated: i32) -> Result<Values, String> {
    let (core_params, params) = param.map_or((String::new(), String::new()), |ty| {
        ("(param i32 i32)".into(), format!("(param \"p\" {ty})"))
    });
    let component = wat::parse_str(format!(
        r#"(component
            (core module $m
                (memory (export "memory") 1)
                (func (export "realloc") (param i32 i32 i32 i32) (result i32) i32.const {allocated})
                (func (export "f") {core_params} (result i32) (local $at i32) {body} i32.const {returned}))
            (core instance $i (instantiate $m))
            (func (export "f") {params} (result {result})
                (canon lift (core func $i "f") (memory (core memory $i "memory")) (realloc (core func $i "realloc")))))"#
    ));
    let binary = binary(component.unwrap());
    let program = SANDBOX.link(&binary, Vec::new()).unwrap();
    let handler = stub_handler(|_, _| unreachable!("it has no imports"));
    let mut instance = Instance::new(&program, &instance_config(), handler.clone())
        .await
        .unwrap();
    let function = FunctionId { port: 0, function: 0 };
    let list = [Val::List(vec![Val::U32(1); 4])];
    let arguments = Values::encode(&binary.world.exported(function).1.params, &list[..param.iter().len()]).unwrap();
    instance
        .call(function, arguments, handler)
        .await
        .map_err(|error| match error {
            InstanceError::Host(error) => error.root_cause().to_string(),
            other => format!("{other:?}"),
        })
}

/// Stores 32-bit words from address 0 on.
fn words(words: &[i64]) -> String {
    let stores = words
        .iter()
        .enumerate()
        .map(|(at, word)| format!("(i32.store (i32.const {}) (i32.const {word}))", at * 4));
    stores.collect()
}

#[tokio::test]
async fn a_bad_result_fails_the_call_with_its_cause() {
    for (result, memory, returned, cause) in [
        ("string", &[][..], 65532, "out of bounds"),
        ("string", &[], -4, "out of bounds"),
        ("string", &[], 2, "not aligned"),
        ("string", &[65530, 7], 0, "out of bounds"),
        ("string", &[0xffff_ffff, 2], 0, "out of bounds"),
        ("string", &[8, 0xffff_ffff], 0, "out of bounds"),
        ("string", &[8, 2, 0x28c3], 0, "not valid UTF-8"),
        ("(list u32)", &[9, 1], 0, "not aligned"),
        ("(list u64)", &[8, 0x2000_0001], 0, "out of bounds"),
        ("(list string)", &[8, 1, 70_000, 1], 0, "out of bounds"),
        ("(list char)", &[8, 1, 0xd800], 0, "not a Unicode scalar"),
        ("(list string)", &[8, 100, 0, 0, 70_000, 1], 0, "out of bounds"),
        ("(list string)", &[16, 100, 0x28c3, 0, 8, 2], 0, "not valid UTF-8"),
        (
            "(list (tuple u32 char))",
            &[8, 100, 1, 0xd800],
            0,
            "not a Unicode scalar",
        ),
        ("char", &[], 0x11_0000, "not a Unicode scalar"),
        ("(option u32)", &[2], 0, "discriminant"),
        ("(result)", &[], 2, "discriminant"),
        ("(result)", &[], 0x100, "discriminant"),
    ] {
        let error = run(None, result, &words(memory), returned, 0)
            .await
            .err()
            .expect(result);
        assert!(error.contains(cause), "{result} {memory:?}: {error}");
    }
}

#[tokio::test]
async fn lists_that_share_their_memory_run_out_of_fuel() {
    let each_is_the_whole_page = "(loop
        (i32.store offset=4 (local.get $at) (i32.const 65536))
        (br_if 0 (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 8))) (i32.const 65536))))";
    let body = format!("{each_is_the_whole_page} {}", words(&[8, 8000]));
    assert!(
        run(None, "(list (list u8))", &body, 0, 0)
            .await
            .err()
            .unwrap()
            .contains("in one call take more than 16MiB")
    );
}

#[tokio::test]
async fn a_bad_allocation_fails_the_call() {
    assert!(run(Some("(list u32)"), "u32", "", 0, 16).await.is_ok());
    for (allocated, cause) in [(65528, "beyond end"), (-4, "beyond end"), (18, "not aligned")] {
        assert!(
            run(Some("(list u32)"), "u32", "", 0, allocated)
                .await
                .err()
                .unwrap()
                .contains(cause),
            "{allocated}"
        );
    }
}

#[tokio::test]
async fn a_long_list_is_cleaned_and_counted_as_a_short_one_is() {
    for length in [1, 100] {
        let memory = words(&[8, length as i64, 0x7777_7707, 5]);
        let results = run(None, "(list (tuple bool u32))", &memory, 0, 0).await.unwrap();
        assert_eq!(results.0.bytes[8..16], [1, 0, 0, 0, 5, 0, 0, 0]);
        // The results are a tuple too.
        assert_eq!(results.0.name_bytes, 2 * (length + 1));
    }
}

#[tokio::test]
async fn unused_bits_and_padding_are_not_copied() {
    let results = run(
        None,
        "(tuple bool u32 (option u16))",
        &words(&[0x7777_7707, 5, 0x7777_7700]),
        0,
        0,
    )
    .await
    .unwrap();
    assert_eq!(results.bytes(), [1, 0, 0, 0, 5, 0, 0, 0, 0, 0, 0, 0]);
    let narrow = run(None, "s8", "", 0x1234_56ff, 0).await.unwrap();
    assert_eq!(narrow.decode(&[Type::S8]).unwrap(), [Val::S8(-1)]);
}
