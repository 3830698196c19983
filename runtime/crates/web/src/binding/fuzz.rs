//! Fuzzes the conversion of a form's fields to a value.

use super::fields::{FieldValue, Fields};
use wasmboot_sandbox::{FieldPath, Shape, ValuesBuilder, World};
use wasmboot_testing::fuzzing;

#[test]
fn forms() {
    let seeds = [
        "flag=on&byte=-1&float=1.5&letter=%C3%A9&size=xLarge&marks=a&marks=i&shape=dot&twice=1&bytes=a",
        "items[0].itemId=1&items[0].tags=a&items[7].item_id=&grid=[[1]]&pair=[1,\"a\"]&fixed=[1,2]",
    ];
    let world = World::read(&fuzzing::component(fuzzing::EVERY_TYPE), "test").unwrap();
    let types = [world.exports[0].functions["take"].params[0].clone()];
    let shape = Shape::of(&types[0]);
    fuzzing::bytes(
        &seeds.map(Vec::from),
        "& = . [ ] [0] % + { } \" items grid table outcome",
        |form| {
            let mut fields = Fields::default();
            let mut builder = ValuesBuilder::new(&shape, 1 << 24);
            for (name, value) in super::charset::pairs(form, None)
                .into_iter()
                .flatten()
                .flatten()
                .take(1000)
            {
                fields.add(&name, FieldValue::Text(value.into_owned()));
            }
            if fields.put(&mut builder, &shape, 0, FieldPath::Root).is_ok() {
                for field_error in &builder.errors {
                    assert_eq!(
                        fields.name_as_sent(&field_error.field).matches('[').count(),
                        field_error.field.matches('[').count()
                    );
                }
                builder.finish().decode(&types).unwrap();
            }
        },
    );
}
