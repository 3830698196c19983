//! JSON that a tenant's memory must have room for. A value repeats its fields' names in JSON, so it may be a great deal
//! larger there than `tenants.limits.value-size`.

use std::io::{self, Write};

use serde::Serialize;

use wasmboot_config::tenancy::{self, Charge};

/// A tree takes tens of times as much as its text.
pub(super) const LARGEST_TREE: usize = 64 << 10;

struct Counted {
    bytes: Vec<u8>,
    charge: Charge,
    most: usize,
}

impl Write for Counted {
    fn write(&mut self, piece: &[u8]) -> io::Result<usize> {
        let (needed, capacity) = (self.bytes.len() + piece.len(), self.bytes.capacity());
        if needed > self.most {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        if needed > capacity {
            let wanted = needed.max(capacity + capacity / 2).max(256);
            self.charge.grow((wanted - capacity) as u64).map_err(io::Error::other)?;
            self.bytes.reserve_exact(wanted - self.bytes.len());
        }
        self.bytes.extend_from_slice(piece);
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_within(value: &impl Serialize, most: usize) -> serde_json::Result<String> {
    let Some(tenancy) = tenancy::current() else {
        return serde_json::to_string(value);
    };
    let mut counted = Counted {
        bytes: Vec::new(),
        charge: tenancy.memory.empty_charge(),
        most,
    };
    serde_json::to_writer(&mut counted, value)?;
    String::from_utf8(counted.bytes).map_err(serde::ser::Error::custom)
}

/// It counts only while it is written; whoever keeps it counts it from then on.
pub(crate) fn to_json(value: &impl Serialize) -> Result<String, String> {
    write_within(value, usize::MAX).map_err(|error| error.to_string())
}

/// For an error, or a result that has to be changed. `None` if it is a tenant's and large.
pub(super) fn to_tree(value: &impl Serialize) -> Option<serde_json::Value> {
    if tenancy::current().is_some() {
        write_within(value, LARGEST_TREE).ok()?;
    }
    serde_json::to_value(value).ok()
}
