//! Estimates what wasmtime keeps for one instance beside its memories and tables: a slot for each function, global and
//! element of each core instance. wasmtime tells no limiter of it, and a component may instantiate a module a thousand times.

use std::collections::HashMap;

use wasmparser::{BinaryReaderError, ComponentInstance, Instance, Payload, Validator};

const INSTANCE: u64 = 512;
const FUNCTION: u64 = 32;
/// A global, or one element of a segment.
const VALUE: u64 = 16;

/// One level for each module or component that the parser is inside.
pub(super) struct Footprint(Vec<Level>);

struct Level {
    /// Not known if it instantiates what it did not define itself.
    bytes: Option<u64>,
    is_module: bool,
    /// Those that it defines, by whether they are modules and by their index.
    defined: HashMap<(bool, u32), Option<u64>>,
}

impl Level {
    fn new(is_module: bool) -> Self {
        Self {
            bytes: Some(INSTANCE),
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

    /// The validator has seen the payload already.
    pub fn note(&mut self, payload: &Payload<'_>, validator: &Validator) -> Result<(), BinaryReaderError> {
        let Some(level) = self.0.last_mut() else { return Ok(()) };
        match payload {
            Payload::ModuleSection { .. } => self.0.push(Level::new(true)),
            Payload::ComponentSection { .. } => self.0.push(Level::new(false)),
            Payload::End(_) => _ = self.end(validator),
            Payload::ImportSection(section) => level.add_each(section.clone().into_imports().count() as u32, FUNCTION),
            Payload::FunctionSection(section) => level.add_each(section.count(), FUNCTION),
            Payload::ComponentCanonicalSection(section) => level.add_each(section.count(), 2 * FUNCTION),
            Payload::GlobalSection(section) => level.add_each(section.count(), VALUE),
            Payload::TagSection(section) => level.add_each(section.count(), VALUE),
            Payload::DataSection(section) => level.add_each(section.count(), VALUE),
            // An element takes a byte at the least.
            Payload::ElementSection(section) => level.add_each(section.range().len() as u32, VALUE),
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
        let around = validator.types(0)?;
        let ended = self.0.pop()?;
        let count = if ended.is_module {
            around.module_count()
        } else {
            around.component_count()
        };
        self.0
            .last_mut()?
            .defined
            .insert((ended.is_module, count.checked_sub(1)?), ended.bytes);
        Some(())
    }
}
