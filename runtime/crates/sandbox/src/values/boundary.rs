//! Lets wasmtime lift and lower images of any signature.
//!
//! This relies on wasmtime's hidden `__internal` interface, which is why its version is pinned. The
//! traits are unsafe because wasmtime trusts a type to say how many core values it reads and
//! writes. Here that is `N`, and all other access goes through the checked traversal in `copy`, which
//! follows the type of the side that it touches. So values of a wrong type cannot break memory
//! safety. They would only be garbage, and wiring rules that out by comparing the two sides first.

use std::mem::MaybeUninit;

use parking_lot::Mutex;
use wasmtime::component::__internal::wasmtime_environ::component::StringEncoding;
use wasmtime::component::__internal::{CanonicalAbiInfo, InstanceType, InterfaceType as Ty, LiftContext, LowerContext};
use wasmtime::component::{ComponentNamedList, ComponentType, Func, Lift, Lower, ResourceAny, TypedFunc};
use wasmtime::{Result, ValRaw, ensure, format_err};

use super::copy::{Copier, Destination, Source, Target, bytes_at};
use super::handles::Attached;
use super::{Buffer, Image};

const MAX_FLAT_PARAMS: usize = 16;
const MAX_FLAT_RESULTS: usize = 1;
const MAX_KEPT_BYTES: usize = 256;

/// Values taken out of a guest, from `N` core values or from where the first one points.
pub(crate) struct Lifted<const N: usize>(pub Image<ResourceAny>);

/// Values to put into a guest, as `N` core values or behind a pointer in the first one.
pub(crate) struct Lowered<const N: usize>(Mutex<Image<Attached>>);

impl<const N: usize> Lowered<N> {
    pub fn new(image: Image<Attached>) -> Self {
        Self(Mutex::new(image))
    }

    /// A large image is freed as soon as the guest has it, so a call holds one at a time.
    #[inline]
    fn lower<T>(&self, cx: &mut LowerContext<'_, T>, ty: Ty, to: Target<'_>) -> Result<()> {
        let mut image = self.0.lock();
        let lowered = lower(cx, ty, &image, to);
        if image.bytes.len() > MAX_KEPT_BYTES || !image.handles.is_empty() {
            *image = Image::default();
        }
        lowered
    }
}

/// Makes an export of any signature callable with images.
pub(crate) fn callable(function: Func) -> TypedFunc<Lowered<MAX_FLAT_PARAMS>, Lifted<MAX_FLAT_RESULTS>> {
    // SAFETY: no function takes more than 16 core values or returns more than one, and all 16 are
    // initialised. wasmtime's own untyped calls use the same space.
    unsafe { TypedFunc::new_unchecked(function) }
}

/// For an import, wasmtime passes exactly as many core values as the signature has.
fn check_core_values(ty: &Ty, types: &InstanceType<'_>, max_flat: usize, expected: usize) -> Result<()> {
    let count = types.types.canonical_abi(ty).flat_count(max_flat);
    ensure!(
        count.is_none_or(|count| count == expected),
        "the number of core values is wrong"
    );
    Ok(())
}

// SAFETY: `Lower` is `N` core values, and `typecheck` holds the signature to that number.
unsafe impl<const N: usize> ComponentType for Lifted<N> {
    type Lower = [ValRaw; N];
    const ABI: CanonicalAbiInfo = CanonicalAbiInfo::ZERO;

    fn typecheck(ty: &Ty, types: &InstanceType<'_>) -> Result<()> {
        check_core_values(ty, types, MAX_FLAT_PARAMS, N)
    }
}

// SAFETY: `Lower` is `N` core values, and `typecheck` holds the signature to that number.
unsafe impl<const N: usize> ComponentType for Lowered<N> {
    type Lower = [ValRaw; N];
    const ABI: CanonicalAbiInfo = CanonicalAbiInfo::ZERO;

    fn typecheck(ty: &Ty, types: &InstanceType<'_>) -> Result<()> {
        check_core_values(ty, types, MAX_FLAT_RESULTS, N)
    }
}

// SAFETY: an image is a tuple.
unsafe impl<const N: usize> ComponentNamedList for Lifted<N> {}

// SAFETY: an image is a tuple.
unsafe impl<const N: usize> ComponentNamedList for Lowered<N> {}

// SAFETY: it reads the `N` core values that it is given, and guest memory through checked slices.
unsafe impl<const N: usize> Lift for Lifted<N> {
    fn linear_lift_from_flat(cx: &mut LiftContext<'_>, ty: Ty, slots: &[ValRaw; N]) -> Result<Self> {
        match (cx.types.canonical_abi(&ty).flat_count(N), slots.first()) {
            (None, Some(pointer)) => lift_from_memory(cx, ty, pointer.get_u32() as usize).map(Self),
            _ => lift(cx, ty, Source::Slots(slots)).map(Self),
        }
    }

    fn linear_lift_from_memory(cx: &mut LiftContext<'_>, ty: Ty, start: &[u8]) -> Result<Self> {
        // wasmtime cuts the slice to the size in `ABI`, so only its start is meaningful.
        let pointer = start.as_ptr().addr().wrapping_sub(cx.memory().as_ptr().addr());
        lift_from_memory(cx, ty, pointer).map(Self)
    }
}

// SAFETY: it initialises all `N` core values, and writes guest memory through checked slices.
unsafe impl<const N: usize> Lower for Lowered<N> {
    fn linear_lower_to_flat<T>(
        &self,
        cx: &mut LowerContext<'_, T>,
        ty: Ty,
        slots: &mut MaybeUninit<[ValRaw; N]>,
    ) -> Result<()> {
        let slots = slots.write([ValRaw::u64(0); N]);
        let abi = cx.types.canonical_abi(&ty);
        match (abi.flat_count(N), slots.as_mut_slice()) {
            (None, [pointer, ..]) => {
                let start = cx.realloc(0, 0, abi.align32, abi.size32 as usize)?;
                *pointer = ValRaw::u64(start as u64);
                self.lower(cx, ty, Target::Bytes(start))
            }
            (_, slots) => self.lower(cx, ty, Target::Slots(slots)),
        }
    }

    fn linear_lower_to_memory<T>(&self, cx: &mut LowerContext<'_, T>, ty: Ty, start: usize) -> Result<()> {
        self.lower(cx, ty, Target::Bytes(start))
    }
}

fn lift_from_memory(cx: &mut LiftContext<'_>, ty: Ty, pointer: usize) -> Result<Image<ResourceAny>> {
    let abi = cx.types.canonical_abi(&ty);
    let bytes = bytes_at(cx.memory(), pointer, abi.size32 as usize, abi.align32)?;
    lift(cx, ty, Source::Bytes(bytes))
}

#[inline]
fn lift(cx: &mut LiftContext<'_>, ty: Ty, from: Source<'_>) -> Result<Image<ResourceAny>> {
    let size = cx.types.canonical_abi(&ty).size32 as usize;
    cx.consume_fuel(size)?;
    let image = Image {
        bytes: Buffer::zeroed(size),
        ..Image::default()
    };
    let mut copier = Copier {
        types: cx.types,
        memory: cx.memory(),
        destination: Host {
            is_utf8: cx.options().string_encoding == StringEncoding::Utf8,
            cx,
            image,
        },
    };
    copier.copy(ty, from, Target::Bytes(0))?;
    Ok(copier.destination.image)
}

fn lower<T>(cx: &mut LowerContext<'_, T>, ty: Ty, image: &Image<Attached>, to: Target<'_>) -> Result<()> {
    let mut copier = Copier {
        types: cx.types,
        memory: &image.bytes,
        destination: Guest {
            cx,
            handles: &image.handles,
        },
    };
    copier.copy(ty, Source::Bytes(&image.bytes), to)
}

#[inline]
fn write_into(memory: &mut [u8], at: usize, bytes: &[u8]) -> Result<()> {
    let target = memory.get_mut(at..).and_then(|rest| rest.get_mut(..bytes.len()));
    target
        .ok_or_else(|| format_err!("a pointer is out of bounds"))?
        .copy_from_slice(bytes);
    Ok(())
}

fn text_at(memory: &[u8], pointer: u32, length: u32) -> Result<&str> {
    let bytes = bytes_at(memory, pointer as usize, length as usize, 1)?;
    std::str::from_utf8(bytes).map_err(|_| format_err!("a string is not valid UTF-8"))
}

/// An image being filled. Every byte costs hostcall fuel, since a guest can point many lists at the
/// same memory.
struct Host<'a, 'b> {
    cx: &'a mut LiftContext<'b>,
    /// Whether the guest's strings are UTF-8.
    is_utf8: bool,
    image: Image<ResourceAny>,
}

impl Destination for Host<'_, '_> {
    fn allocate(&mut self, align: u32, size: usize) -> Result<usize> {
        self.cx.consume_fuel(size)?;
        let start = self.image.bytes.len().next_multiple_of(align as usize);
        let additional = start + size - self.image.bytes.len();
        self.image.bytes.make_room(additional);
        self.image.bytes.resize(start + size, 0);
        Ok(start)
    }

    #[inline]
    fn write(&mut self, at: usize, bytes: &[u8]) -> Result<()> {
        write_into(&mut self.image.bytes, at, bytes)
    }

    #[inline]
    fn append(&mut self, align: u32, bytes: &[u8]) -> Result<usize> {
        self.cx.consume_fuel(bytes.len())?;
        let start = if align == 1 {
            self.image.bytes.len()
        } else {
            self.allocate(align, 0)?
        };
        self.image.bytes.make_room(bytes.len());
        self.image.bytes.extend_from_slice(bytes);
        Ok(start)
    }

    #[inline]
    fn string(&mut self, memory: &[u8], pointer: u32, length: u32) -> Result<(usize, usize)> {
        if self.is_utf8 {
            let bytes = bytes_at(memory, pointer as usize, length as usize, 1)?;
            // For a short string, the check for ASCII is several times quicker than that for UTF-8.
            if !bytes.is_ascii() {
                text_at(memory, pointer, length)?;
            }
            return Ok((self.append(1, bytes)?, bytes.len()));
        }
        let text = String::linear_lift_from_flat(self.cx, Ty::String, &[pointer, length].map(ValRaw::u32))?;
        Ok((self.append(1, text.as_bytes())?, text.len()))
    }

    fn handle(&mut self, ty: Ty, index: u32) -> Result<u32> {
        self.cx.consume_fuel(size_of::<ResourceAny>())?;
        let resource = ResourceAny::linear_lift_from_flat(self.cx, ty, &ValRaw::u32(index))?;
        self.image.handles.push(resource);
        Ok(u32::try_from(self.image.handles.len() - 1)?)
    }

    fn count_names(&mut self, length: impl FnOnce() -> usize) {
        self.image.name_bytes += length();
    }
}

/// A guest's memory being filled.
struct Guest<'a, 'b, T: 'static> {
    cx: &'a mut LowerContext<'b, T>,
    handles: &'a [Attached],
}

impl<T> Destination for Guest<'_, '_, T> {
    fn allocate(&mut self, align: u32, size: usize) -> Result<usize> {
        self.cx.realloc(0, 0, align, size)
    }

    #[inline]
    fn write(&mut self, at: usize, bytes: &[u8]) -> Result<()> {
        write_into(self.cx.as_slice_mut(), at, bytes)
    }

    fn string(&mut self, image: &[u8], pointer: u32, length: u32) -> Result<(usize, usize)> {
        if self.cx.options().string_encoding == StringEncoding::Utf8 {
            let bytes = bytes_at(image, pointer as usize, length as usize, 1)?;
            return Ok((self.append(1, bytes)?, bytes.len()));
        }
        let mut pair = MaybeUninit::new([ValRaw::u64(0); 2]);
        text_at(image, pointer, length)?.linear_lower_to_flat(self.cx, Ty::String, &mut pair)?;
        // SAFETY: it was initialised when it was created.
        let [pointer, length] = unsafe { pair.assume_init() };
        Ok((pointer.get_u32() as usize, length.get_u32() as usize))
    }

    fn handle(&mut self, ty: Ty, index: u32) -> Result<u32> {
        let mut slot = MaybeUninit::new(ValRaw::u64(0));
        let handle = self.handles.get(index as usize);
        match handle.ok_or_else(|| format_err!("a handle is missing"))? {
            Attached::Any(resource) => resource.linear_lower_to_flat(self.cx, ty, &mut slot)?,
            Attached::Proxy(resource) => resource.linear_lower_to_flat(self.cx, ty, &mut slot)?,
        }
        // SAFETY: it was initialised when it was created.
        Ok(unsafe { slot.assume_init() }.get_u32())
    }
}
