//! A bean with async functions, and with byte streams.

use std::cell::Cell;

use wasip3::clocks::monotonic_clock;
use wasip3::wit_bindgen::{StreamReader, spawn_local};
use wasmboot_sdk::prelude::*;

bindings!(
    inline = "
    package test:reactive;

    interface shouter {
        shout: async func(bytes: stream<u8>) -> stream<u8>;
        meet: async func(others: u32) -> u32;
    }

    world shouter-bean { export shouter; }"
);

#[derive(Default)]
struct Shouter {
    arrived: Cell<u32>,
}

#[bean]
impl shouter::Guest for Shouter {
    async fn shout(mut bytes: StreamReader<u8>) -> StreamReader<u8> {
        let (mut writer, reader) = bindings::wit_stream::new();
        spawn_local(async move {
            while let (_, mut piece) = bytes.read(Vec::with_capacity(64 << 10)).await
                && !piece.is_empty()
            {
                piece.make_ascii_uppercase();
                writer.write_all(piece).await;
            }
        });
        reader
    }

    /// Returns only once the given number of calls are in this instance at the same time.
    #[get("/meet-directly")]
    async fn meet(&self, others: u32) -> u32 {
        let number = self.arrived.replace(self.arrived.get() + 1);
        while self.arrived.get() < others {
            monotonic_clock::wait_for(5_000_000).await;
        }
        number
    }
}
