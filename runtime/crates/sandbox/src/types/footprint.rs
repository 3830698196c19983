//! Estimates the memory that wasmtime needs for one instance apart from its memories and tables: a slot for each function,
//! global and element of each core instance. No resource limiter sees this memory, and a component may instantiate one
//! module a thousand times.

use std::collections::HashMap;

use wasmparser::{BinaryReaderError, ComponentInstance, Instance, Payload, Validator};

const INSTANCE_BYTES: u64 = 512;
const FUNCTION_BYTES: u64 = 32;
/// The size of a global, or of one element of a segment.
const VALUE_BYTES: u64 = 16;

/// A stack with one level for each module or component that the parser is inside.
pub(super) struct Footprint(Vec<Level>);

struct Level {
    /// `None` if it instantiates something that it did not define itself.
    bytes: Option<u64>,
    is_module: bool,
    /// The footprints of the modules and components that it defines, keyed by `is_module` and the index.
    defined: HashMap<(bool, u32), Option<u64>>,
}

impl Level {
    fn new(is_module: bool) -> Self {
        Self {
            bytes: Some(INSTANCE_BYTES),
            is_module,
            defined: HashMap::new(),
        }
    }

    fn add(&mut self, bytes: Option<u64>) {
        self.bytes = self.bytes.zip(bytes).map(|(sum, bytes)| sum.saturating_add(bytes));
    }

    fn add_each(&mut self, count: u32, size: u64) {
        self.add(Some(u64::from(count) * size));
    }

    fn instantiate(&mut self, is_module: bool, index: u32) {
        self.add(self.defined.get(&(is_module, index)).copied().flatten());
    }
}

impl Footprint {
    pub fn new() -> Self {
        Self(vec![Level::new(false)])
    }

    pub fn bytes(&self) -> Option<u64> {
        self.0.first()?.bytes
    }

    /// The validator must already have seen the payload.
    pub fn record(&mut self, payload: &Payload<'_>, validator: &Validator) -> Result<(), BinaryReaderError> {
        let Some(level) = self.0.last_mut() else { return Ok(()) };
        match payload {
            Payload::ModuleSection { .. } => self.0.push(Level::new(true)),
            Payload::ComponentSection { .. } => self.0.push(Level::new(false)),
            Payload::End(_) => _ = self.end(validator),
            Payload::ImportSection(section) => {
                level.add_each(section.clone().into_imports().count() as u32, FUNCTION_BYTES)
            }
            Payload::FunctionSection(section) => level.add_each(section.count(), FUNCTION_BYTES),
            Payload::ComponentCanonicalSection(section) => level.add_each(section.count(), 2 * FUNCTION_BYTES),
            Payload::GlobalSection(section) => level.add_each(section.count(), VALUE_BYTES),
            Payload::TagSection(section) => level.add_each(section.count(), VALUE_BYTES),
            Payload::DataSection(section) => level.add_each(section.count(), VALUE_BYTES),
            // An element takes at least one byte.
            Payload::ElementSection(section) => level.add_each(section.range().len() as u32, VALUE_BYTES),
            Payload::InstanceSection(section) => {
                for instance in section.clone() {
                    if let Instance::Instantiate { module_index, .. } = instance? {
                        level.instantiate(true, module_index);
                    }
                }
            }
            Payload::ComponentInstanceSection(section) => {
                for instance in section.clone() {
                    if let ComponentInstance::Instantiate { component_index, .. } = instance? {
                        level.instantiate(false, component_index);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self, validator: &Validator) -> Option<()> {
        let parent = validator.types(0)?;
        let ended = self.0.pop()?;
        let count = if ended.is_module {
            parent.module_count()
        } else {
            parent.component_count()
        };
        let index = count.checked_sub(1)?;
        self.0.last_mut()?.defined.insert((ended.is_module, index), ended.bytes);
        Some(())
    }
}
