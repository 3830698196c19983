//! Bounds a tenant's types. A binary shares them, but shapes, schemas and messages spell each use out, so a few
//! hundred bytes can stand for gigabytes.

use super::{Type, World};

const MOST_SPELT_OUT: usize = 16 << 20;
/// About what a shape takes for one type or one name, beside the name's letters.
const NODE: usize = 128;
const MOST_METADATA: usize = 1 << 20;

impl World {
    pub(crate) fn check_complexity(&self) -> Result<(), String> {
        if self.metadata.as_ref().is_some_and(|text| text.len() > MOST_METADATA) {
            return Err(format!("its `wasmboot` sections are over {} MiB", MOST_METADATA >> 20));
        }
        if self.footprint.is_none() {
            return Err("it instantiates a module or a component that it only passes around".to_owned());
        }
        let fits = Budget(MOST_SPELT_OUT).world(self);
        fits.ok_or_else(|| {
            format!(
                "its types take over {} MiB when each use is spelt out",
                MOST_SPELT_OUT >> 20
            )
        })
    }
}

/// Each step gives nothing once it is used up, which also bounds the walk.
struct Budget(usize);

impl Budget {
    fn spend(&mut self, amount: usize) -> Option<()> {
        self.0 = self.0.checked_sub(amount)?;
        Some(())
    }

    fn names<'a>(&mut self, names: impl IntoIterator<Item = &'a String>) -> Option<()> {
        names.into_iter().try_for_each(|name| self.spend(NODE + name.len()))
    }

    fn world(&mut self, world: &World) -> Option<()> {
        for port in world.imports.iter().chain(&world.exports) {
            // Messages name each function with its interface.
            self.spend((NODE + port.name.as_str().len()).saturating_mul(1 + port.functions.len()))?;
            self.names(port.functions.keys().chain(&port.resources))?;
            for signature in port.functions.values() {
                self.names(&signature.names)?;
                signature.types().try_for_each(|ty| self.value(ty))?;
            }
            for (name, ty) in &port.types {
                self.names([name])?;
                self.value(ty)?;
            }
        }
        Some(())
    }

    fn value(&mut self, ty: &Type) -> Option<()> {
        self.spend(NODE)?;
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
