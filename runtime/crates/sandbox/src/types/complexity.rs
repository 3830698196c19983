//! Limits the size of an untrusted component's types. A binary defines each type once, but shapes, schemas and messages
//! expand every use of it, so a few hundred bytes can expand to gigabytes.

use super::{Type, World};

const MAX_EXPANDED_BYTES: usize = 16 << 20;
/// Roughly the size of one type or one name in a shape, without the name's text.
const NODE_BYTES: usize = 128;
const MAX_METADATA_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ComplexityError {
    #[error("its `wasmboot` sections are over {} MiB", MAX_METADATA_BYTES >> 20)]
    MetadataTooLarge,
    #[error("it instantiates a module or a component that it only passes around")]
    UnknownFootprint,
    #[error("its types take over {} MiB when each use is spelt out", MAX_EXPANDED_BYTES >> 20)]
    TypesTooLarge,
}

impl World {
    pub(crate) fn check_complexity(&self) -> Result<(), ComplexityError> {
        if self
            .metadata
            .as_ref()
            .is_some_and(|text| text.len() > MAX_METADATA_BYTES)
        {
            return Err(ComplexityError::MetadataTooLarge);
        }
        if self.footprint.is_none() {
            return Err(ComplexityError::UnknownFootprint);
        }
        Budget(MAX_EXPANDED_BYTES)
            .world(self)
            .ok_or(ComplexityError::TypesTooLarge)
    }
}

/// The remaining bytes. Each method returns `None` once they are used up, which also ends the traversal.
struct Budget(usize);

impl Budget {
    fn spend(&mut self, amount: usize) -> Option<()> {
        self.0 = self.0.checked_sub(amount)?;
        Some(())
    }

    fn names<'a>(&mut self, names: impl IntoIterator<Item = &'a String>) -> Option<()> {
        names
            .into_iter()
            .try_for_each(|name| self.spend(NODE_BYTES + name.len()))
    }

    fn world(&mut self, world: &World) -> Option<()> {
        for port in world.imports.iter().chain(&world.exports) {
            // Messages name each function with its interface.
            self.spend((NODE_BYTES + port.name.as_str().len()).saturating_mul(1 + port.functions.len()))?;
            self.names(port.functions.keys().chain(&port.resources))?;
            for signature in port.functions.values() {
                self.names(&signature.names)?;
                for ty in signature.types() {
                    self.value(ty)?;
                }
            }
            for (name, ty) in &port.types {
                self.names([name])?;
                self.value(ty)?;
            }
        }
        Some(())
    }

    fn value(&mut self, ty: &Type) -> Option<()> {
        self.spend(NODE_BYTES)?;
        match ty {
            Type::Record(fields) => self.names(fields.iter().map(|(name, _)| name))?,
            Type::Variant(cases) => self.names(cases.iter().map(|(name, _)| name))?,
            Type::Enum(names) | Type::Flags(names) => self.names(names.iter())?,
            Type::Own(resource) | Type::Borrow(resource) => {
                self.spend(resource.name.len() + resource.interface.as_str().len())?;
            }
            Type::FixedList(..) => self.spend(ty.layout().size)?,
            _ => {}
        }
        ty.parts().into_iter().try_for_each(|(_, part)| self.value(part))
    }
}
