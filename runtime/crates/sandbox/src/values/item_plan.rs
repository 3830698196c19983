//! The layout of a list's item as a flat sequence of steps, so that its type is looked up once and not for each item.

use wasmtime::component::__internal::{ComponentTypes, InterfaceType as Ty};

use super::copy::name_bytes;

/// For a shorter list, planning costs more than it saves.
pub(super) const MIN_PLANNED_ITEMS: usize = 8;
/// Each step covers at least one byte, so this bounds the size of a plan.
const MAX_PLANNED_ITEM_SIZE: usize = 1024;

#[derive(Clone, Copy)]
pub(super) enum Step {
    Bool,
    /// A number, for which any bits are valid.
    FourBytes,
    EightBytes,
    String,
    /// Any other type is left to the general traversal.
    Traverse(Ty),
}

pub(super) struct ItemPlan {
    /// Each step with its offset in the item.
    pub steps: Vec<(usize, Step)>,
    /// What the names and punctuation of one item's records and tuples take in JSON.
    pub name_bytes: usize,
}

impl ItemPlan {
    /// Returns a plan for `length` items of `size` bytes that are made of `fields`, if one is worth making.
    #[inline]
    pub fn for_list(types: &ComponentTypes, fields: &[Ty], size: usize, length: usize) -> Option<Self> {
        if length < MIN_PLANNED_ITEMS || !(1..=MAX_PLANNED_ITEM_SIZE).contains(&size) {
            return None;
        }
        let mut plan = Self {
            steps: Vec::with_capacity(8),
            name_bytes: 0,
        };
        plan.add_fields(types, &mut fields.iter().copied(), 0);
        Some(plan)
    }

    fn add_fields(&mut self, types: &ComponentTypes, fields: &mut dyn Iterator<Item = Ty>, start: usize) {
        let mut end = 0;
        for ty in fields {
            let offset = start + types.canonical_abi(&ty).next_field32_size(&mut end);
            let step = match ty {
                Ty::Record(i) => {
                    self.name_bytes += name_bytes(&types[i]);
                    self.add_fields(types, &mut types[i].fields.iter().map(|field| field.ty), offset);
                    continue;
                }
                Ty::Tuple(i) => {
                    self.name_bytes += 2;
                    self.add_fields(types, &mut types[i].types.iter().copied(), offset);
                    continue;
                }
                Ty::Bool => Step::Bool,
                Ty::U32 | Ty::S32 | Ty::Float32 => Step::FourBytes,
                Ty::U64 | Ty::S64 | Ty::Float64 => Step::EightBytes,
                Ty::String => Step::String,
                other => Step::Traverse(other),
            };
            self.steps.push((offset, step));
        }
    }
}
