//! Writes JSON text from an image and reads it back, for random types and values.

use super::against_val::pipes;
use super::random_types::value;
use crate::{FieldPath, JsonError, Shape, Type, Values, ValuesBuilder};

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
                let mut text = serde_json::to_vec(&Values::encode(&types, &original).unwrap().view(&shape)).unwrap();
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
