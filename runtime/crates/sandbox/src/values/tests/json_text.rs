//! Writes JSON text from an image and reads it back, for random types and values.

use super::against_val::pipes;
use super::random_types::value;
use crate::{FieldPath, JsonError, Shape, Type, ValueRef, Values, ValuesBuilder};

fn read(shape: &Shape, text: &[u8], limit: usize) -> Result<ValuesBuilder, JsonError> {
    let mut builder = ValuesBuilder::new(shape, limit);
    builder.put_json(shape, 0, text, FieldPath::Root).map(|()| builder)
}

#[test]
fn values_round_trip_and_damaged_text_yields_a_valid_value_or_an_error() {
    for (mut random, binary) in pipes() {
        for (_, signature) in binary.world.exports.iter().map(|port| port.function(0)) {
            let types: Vec<_> = signature.types().cloned().collect();
            let shape = Shape::of_all(&types);
            for _ in 0..4 {
                let original: Vec<_> = types.iter().map(|ty| value(&mut random, ty)).collect();
                let values = Values::encode(&types, &original).unwrap();
                let mut text = serde_json::to_vec(&values.view(&shape)).unwrap();
                let builder = read(&shape, &text, usize::MAX).unwrap();
                let shown = String::from_utf8(text.clone()).unwrap();
                assert!(builder.errors.is_empty(), "{:?} in {shown}", builder.errors);
                assert_eq!(builder.finish().decode(&types).unwrap(), original, "{shown}");

                let at = random.usize(..text.len());
                text[at] = *random.choice(b"0-\"[]{},:ne ").unwrap();
                if let Ok(builder) = read(&shape, &text, usize::MAX) {
                    builder.finish().decode(&types).unwrap();
                }
            }
        }
    }
}

#[track_caller]
fn assert_written_as_serialized(value: ValueRef<'_>) {
    let written = value.to_json_bytes().unwrap();
    assert_eq!(
        str::from_utf8(&written).unwrap(),
        serde_json::to_string(&value).unwrap()
    );
}

#[test]
fn written_text_equals_serialized_text_for_random_values() {
    for (mut random, binary) in pipes() {
        for (_, signature) in binary.world.exports.iter().map(|port| port.function(0)) {
            for ty in signature.types() {
                let values = Values::encode(std::slice::from_ref(ty), &[value(&mut random, ty)]).unwrap();
                assert_written_as_serialized(values.view(&Shape::of(ty)));
            }
        }
    }
}

#[test]
fn written_text_equals_serialized_text_for_odd_names_omitted_members_and_numbers_that_json_lacks() {
    let nullable = Type::Option(Type::Option(Type::String.into()).into());
    let record = Type::Record([("a\"b".to_owned(), nullable.clone()), ("c".to_owned(), nullable)].into());
    let shape = Shape::of(&Type::List(record.into()));
    let records = r#"{},{"c":null},{"a\"b":"line\nbreak"},{"a\"b":null,"c":"plain and long"}"#;
    // The keys of a long list's records are written in another way.
    for times in [1, 100] {
        let text = format!("[{}]", vec![records; times].join(","));
        let values = read(&shape, text.as_bytes(), usize::MAX).unwrap().finish();
        assert_eq!(values.view(&shape).to_json_bytes().unwrap(), text);
    }

    for number in [f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, 1e300] {
        assert_written_as_serialized(Values::from_bytes(&number.to_le_bytes()).view(&Shape::of(&Type::F64)));
    }
}

#[test]
fn short_text_cannot_expand_to_a_value_beyond_the_limit() {
    let fields = (0..100).map(|number| (format!("field{number}"), Type::Option(Type::U64.into())));
    let shape = Shape::of(&Type::List(Type::Record(fields.collect()).into()));
    let text = format!("[{}{{}}]", "{},".repeat(1000));
    assert!(read(&shape, text.as_bytes(), 2 << 20).is_ok());
    assert!(matches!(
        read(&shape, text.as_bytes(), 1 << 20),
        Err(JsonError::TooLarge)
    ));
}
