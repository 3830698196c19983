//! Compares images with wasmtime's own `Val`, in all four directions, for random types and values.

use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;
use wasmtime::Store;
use wit_component::StringEncoding;

use super::random_types::{pipe, value};
use super::{SANDBOX, binary, instance_config, stub_handler};
use crate::state::State;
use crate::{Binary, FunctionId, Instance, Program, Signature, Val, Values};

const ROUNDS: usize = 8;

/// The arguments that the import must get, and the results that it returns.
type Exchange = Arc<Mutex<(Vec<Val>, Vec<Val>)>>;

pub(super) fn pipes() -> impl Iterator<Item = (Rng, Binary)> {
    let encodings = [
        StringEncoding::UTF8,
        StringEncoding::UTF8,
        StringEncoding::UTF16,
        StringEncoding::CompactUTF16,
    ];
    (1..).zip(encodings).map(|(seed, encoding)| {
        let mut random = Rng::with_seed(seed);
        let component = pipe(&mut random, 70, encoding);
        (random, binary(component))
    })
}

fn next_exchange(random: &mut Rng, signature: &Signature, exchange: &Exchange) -> (Vec<Val>, Vec<Val>) {
    let mut values = |types: &[_]| types.iter().map(|ty| value(random, ty)).collect();
    let next = (values(&signature.params), values(signature.results()));
    exchange.lock().clone_from(&next);
    next
}

#[tokio::test]
async fn an_import_lifts_what_val_lowered_and_lowers_what_val_lifts() {
    for (mut random, binary) in pipes() {
        let exchange = Exchange::default();
        let world = binary.world.clone();
        let program = SANDBOX.link(&binary, vec![true; world.imports.len()]).unwrap();
        let mut store = Store::new(
            &SANDBOX.backend(&binary).unwrap().engine,
            State::new(&instance_config(), &world).unwrap(),
        );
        store.set_epoch_deadline(1 << 40);
        let shared_exchange = exchange.clone();
        store.data_mut().import_handler = Some(stub_handler(move |id, arguments| {
            let signature = world.imports[id.port].function(0).1;
            let (expected, results) = &*shared_exchange.lock();
            assert_eq!(arguments.decode(&signature.params).unwrap(), *expected, "{signature}");
            Values::encode(signature.results(), results).unwrap()
        }));
        let instance = program.instance_pre.instantiate_async(&mut store).await.unwrap();
        for (name, signature) in binary.world.exports.iter().map(|port| port.function(0)) {
            for _ in 0..ROUNDS {
                let (arguments, expected) = next_exchange(&mut random, signature, &exchange);
                let mut results = vec![Val::Bool(false); expected.len()];
                instance
                    .get_func(&mut store, name)
                    .unwrap()
                    .call_async(&mut store, &arguments, &mut results)
                    .await
                    .unwrap();
                assert_eq!(results, expected, "{signature}");
            }
        }
    }
}

#[tokio::test]
async fn an_export_lowers_what_val_lifts_and_lifts_what_val_lowered() {
    for (mut random, binary) in pipes() {
        let exchange = Exchange::default();
        let mut linker = SANDBOX.backend(&binary).unwrap().linker.clone();
        for port in &binary.world.imports {
            let shared_exchange = exchange.clone();
            let check = move |_: wasmtime::StoreContextMut<'_, State>, _, arguments: &[Val], results: &mut [Val]| {
                let (expected, returned) = &*shared_exchange.lock();
                assert_eq!(arguments, expected);
                results.clone_from_slice(returned);
                Ok(())
            };
            linker.root().func_new(port.name.as_str(), check).unwrap();
        }
        let program = Arc::new(Program {
            instance_pre: linker.instantiate_pre(&SANDBOX.component(&binary).unwrap().1).unwrap(),
            ..SANDBOX
                .link_uncached(&binary, &vec![true; binary.world.imports.len()])
                .unwrap()
        });
        let handler = stub_handler(|_, _| unreachable!("wasmtime answers the imports"));
        let mut instance = Instance::new(&program, &instance_config(), handler.clone())
            .await
            .unwrap();
        for (port, export) in binary.world.exports.iter().enumerate() {
            let signature = export.function(0).1;
            for _ in 0..ROUNDS {
                let (arguments, expected) = next_exchange(&mut random, signature, &exchange);
                let arguments = Values::encode(&signature.params, &arguments).unwrap();
                let results = instance
                    .call(FunctionId { port, function: 0 }, arguments, handler.clone())
                    .await
                    .unwrap();
                assert_eq!(results.decode(signature.results()).unwrap(), expected, "{signature}");
                // The guest's memory is full of 0xAA, and none of it may be copied as padding.
                assert_eq!(
                    results.0.bytes,
                    Values::encode(signature.results(), &expected).unwrap().0.bytes,
                    "{signature}"
                );
            }
        }
    }
}

#[test]
fn values_round_trip_through_json_and_wave() {
    for (mut random, binary) in pipes() {
        for (_, signature) in binary.world.exports.iter().map(|port| port.function(0)) {
            let types: Vec<_> = signature.types().cloned().collect();
            let original: Vec<Val> = types.iter().map(|ty| value(&mut random, ty)).collect();
            let values = Values::encode(&types, &original).unwrap();
            let json = values.to_json(&types).unwrap();
            let wave = values.to_wave(&types).unwrap();
            assert_eq!(
                Values::from_json(&types, &json).unwrap().decode(&types).unwrap(),
                original,
                "{json:?}"
            );
            assert_eq!(
                Values::from_wave(&types, &wave).unwrap().decode(&types).unwrap(),
                original,
                "{wave}"
            );
        }
    }
}
