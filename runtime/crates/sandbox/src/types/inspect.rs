//! Reads a component's world from its binary.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;
use wasmparser::component_types::{
    AliasableResourceId, ComponentAnyTypeId, ComponentDefinedType, ComponentDefinedTypeId, ComponentEntityType,
    ComponentFuncTypeId, ComponentValType, ResourceId,
};
use wasmparser::types::Types;
use wasmparser::{BinaryReaderError, Parser, Payload, PrimitiveValType, ValidPayload, Validator, WasmFeatures};

use super::footprint::Footprint;
use super::{Layout, Name, Port, Resource, Signature, Type, World};
use wasmboot_config::diagnostics::Problem;

/// A fixed-length list can make a short type stand for a value that no memory could hold.
const MAX_VALUE_SIZE: usize = 1 << 28;

impl World {
    /// `shown` is how messages name the file.
    pub fn read(bytes: &[u8], shown: &str) -> Result<Self, Problem> {
        refuse_other_files(bytes, shown)?;
        // The parts of a composed component may be asynchronous among themselves, with no sign of it in its world.
        let plain = Outline::read(bytes, WasmFeatures::all() - WasmFeatures::CM_ASYNC);
        let is_async_inside = plain.is_err();
        let outline = plain.or_else(|_| Outline::read(bytes, WasmFeatures::all()));
        let outline = outline.map_err(|error| damaged(shown, bytes, &error))?;
        let mut reader = Reader {
            types: &outline.types,
            resources: HashMap::new(),
            defined: HashMap::new(),
            has_fixed_lists: false,
        };
        let unsupported = |what: String| {
            Problem::error("unsupported", format!("{shown} {what}"))
                .fix("build it from a WIT world of interfaces and functions")
        };
        let mut world = Self {
            footprint: outline.footprint,
            ..Self::default()
        };
        if !outline.metadata.is_empty() {
            let text = String::from_utf8(outline.metadata.join(&b"\n#---\n"[..]));
            world.metadata = Some(text.map_err(|_| unsupported("has a `wasmboot` section that is not text".into()))?);
        }
        for name in &outline.imports {
            let ty = outline.types.component_item_for_import(name).map(|item| item.ty);
            let port = reader.port(name, ty, Some(world.imports.len())).map_err(unsupported)?;
            world.imports.extend(port);
        }
        for name in &outline.exports {
            let ty = outline.types.component_item_for_export(name).map(|item| item.ty);
            world.exports.extend(reader.port(name, ty, None).map_err(unsupported)?);
        }
        let is_concurrent =
            |port: &Port| port.name.is_of_wasi_0_3() || port.functions.values().any(Signature::is_concurrent);
        world.is_concurrent = is_async_inside || world.imports.iter().chain(&world.exports).any(is_concurrent);
        Ok(world)
    }
}

fn refuse_other_files(bytes: &[u8], shown: &str) -> Result<(), Problem> {
    if Parser::is_core_wasm(bytes) {
        return Err(
            Problem::error("core-module", format!("{shown} is a core module, not a component"))
                .fix("build it for wasm32-wasip2, or wrap it with `wasm-tools component new`"),
        );
    }
    if bytes.is_empty() || b"\0asm".starts_with(&bytes[..bytes.len().min(4)]) {
        return Ok(());
    }
    let fix = if bytes.starts_with(b"version https://git-lfs") {
        "it is a Git LFS pointer: run `git lfs pull`"
    } else if bytes.trim_ascii_start().starts_with(b"(") {
        "it looks like WebAssembly text: convert it with `wasm-tools parse`"
    } else {
        "point `source` at a .wasm component or at the folder of a Rust, JavaScript, TypeScript or Python project"
    };
    Err(Problem::error("not-a-component", format!("{shown} is not a WebAssembly file")).fix(fix))
}

fn damaged(shown: &str, bytes: &[u8], error: &BinaryReaderError) -> Problem {
    let reason = error.message();
    let message = if reason.contains("end-of-file") || reason.contains("section too large") {
        format!("{shown} is truncated: it ends too early, after {} bytes", bytes.len())
    } else {
        format!("{shown} is not a valid component: {reason} at byte {}", error.offset())
    };
    Problem::error("invalid-component", message).fix("build or copy it again")
}

/// The validated types, and the names at the component's own level.
struct Outline<'a> {
    types: Types,
    imports: Vec<&'a str>,
    exports: Vec<&'a str>,
    /// From any depth, since compilers put custom sections into the core module.
    metadata: Vec<&'a [u8]>,
    footprint: Option<u64>,
}

impl<'a> Outline<'a> {
    /// Function bodies are left to the compiler, which is what makes this quick.
    fn read(bytes: &'a [u8], features: WasmFeatures) -> Result<Self, BinaryReaderError> {
        let mut validator = Validator::new_with_features(features);
        let (mut imports, mut exports, mut metadata, mut depth) = (Vec::new(), Vec::new(), Vec::new(), 0);
        let mut footprint = Footprint::new();
        for payload in Parser::new(0).parse_all(bytes) {
            let payload = payload?;
            match validator.payload(&payload)? {
                ValidPayload::Parser(_) => depth += 1,
                ValidPayload::End(types) if depth == 0 => {
                    return Ok(Self {
                        types,
                        imports,
                        exports,
                        metadata,
                        footprint: footprint.bytes(),
                    });
                }
                ValidPayload::End(_) => depth -= 1,
                _ => {}
            }
            footprint.note(&payload, &validator)?;
            match payload {
                Payload::CustomSection(section) if section.name() == "wasmboot" => metadata.push(section.data()),
                Payload::ComponentImportSection(section) if depth == 0 => {
                    for import in section {
                        imports.push(import?.name.name);
                    }
                }
                Payload::ComponentExportSection(section) if depth == 0 => {
                    for export in section {
                        exports.push(export?.name.name);
                    }
                }
                _ => {}
            }
        }
        let types = validator.end(bytes.len())?;
        Ok(Self {
            types,
            imports,
            exports,
            metadata,
            footprint: footprint.bytes(),
        })
    }
}

struct Reader<'a> {
    types: &'a Types,
    /// A resource is named after the first interface that has it; the later ones `use` it.
    resources: HashMap<ResourceId, Arc<Resource>>,
    defined: HashMap<ComponentDefinedTypeId, Type>,
    has_fixed_lists: bool,
}

/// Each error completes "FILE …".
type Read<T> = Result<T, String>;

impl Reader<'_> {
    fn port(&mut self, name: &str, ty: Option<ComponentEntityType>, import: Option<usize>) -> Read<Option<Port>> {
        let mut port = Port {
            name: Name::new(name),
            is_bare: true,
            functions: IndexMap::new(),
            resources: Vec::new(),
            types: Vec::new(),
        };
        let items: Vec<(&str, ComponentEntityType)> = match ty {
            Some(ComponentEntityType::Instance(id)) => {
                port.is_bare = false;
                self.types[id]
                    .exports
                    .iter()
                    .map(|(name, item)| (name.as_str(), item.ty))
                    .collect()
            }
            other => other.map(|ty| (name, ty)).into_iter().collect(),
        };
        for (name, ty) in items {
            match ty {
                ComponentEntityType::Func(id) => drop(port.functions.insert(name.to_owned(), self.signature(id)?)),
                ComponentEntityType::Type {
                    created: ComponentAnyTypeId::Resource(id),
                    ..
                } => {
                    self.resources.entry(id.resource()).or_insert_with(|| {
                        port.resources.push(name.to_owned());
                        let (interface, name) = (port.name.clone(), name.to_owned());
                        Arc::new(Resource {
                            interface,
                            name,
                            import,
                        })
                    });
                }
                ComponentEntityType::Type {
                    created: ComponentAnyTypeId::Component(_),
                    ..
                } if import.is_none() => {
                    return Err("is a WIT package, which has no code".into());
                }
                ComponentEntityType::Type {
                    created: ComponentAnyTypeId::Defined(id),
                    ..
                } => {
                    port.types.extend(
                        self.value(ComponentValType::Type(id))
                            .ok()
                            .map(|ty| (name.to_owned(), ty)),
                    );
                }
                ComponentEntityType::Type { .. } => {}
                _ if import.is_none() => {}
                _ => {
                    return Err(format!(
                        "imports `{name}`, which is not an interface, a function or a type"
                    ));
                }
            }
        }
        let is_only_a_type = port.is_bare && port.functions.is_empty() && port.resources.is_empty();
        Ok((!is_only_a_type).then_some(port))
    }

    fn signature(&mut self, id: ComponentFuncTypeId) -> Read<Signature> {
        let function = &self.types[id];
        let signature = Signature {
            shapes: Default::default(),
            names: function.params.iter().map(|(name, _)| name.to_string()).collect(),
            params: function
                .params
                .iter()
                .map(|(_, ty)| self.value(*ty))
                .collect::<Read<_>>()?,
            result: self.optional(function.result)?,
            is_async: function.async_,
        };
        self.check_size(&signature.params)?;
        Ok(signature)
    }

    fn check_size(&self, types: &[Type]) -> Read<()> {
        if self.has_fixed_lists && Layout::of_tuple(types).size > MAX_VALUE_SIZE {
            return Err("has fixed-length lists that are too large to pass".into());
        }
        Ok(())
    }

    fn optional(&mut self, ty: Option<ComponentValType>) -> Read<Option<Type>> {
        ty.map(|ty| self.value(ty)).transpose()
    }

    fn value(&mut self, ty: ComponentValType) -> Read<Type> {
        let id = match ty {
            ComponentValType::Primitive(ty) => return Ok(primitive(ty)),
            ComponentValType::Type(id) => id,
        };
        if let Some(known) = self.defined.get(&id) {
            return Ok(known.clone());
        }
        let ty = self.definition(id)?;
        self.has_fixed_lists |= matches!(ty, Type::FixedList(..));
        self.check_size(std::slice::from_ref(&ty))?;
        self.defined.insert(id, ty.clone());
        Ok(ty)
    }

    fn definition(&mut self, id: ComponentDefinedTypeId) -> Read<Type> {
        use ComponentDefinedType as Defined;
        Ok(match &self.types[id] {
            Defined::Primitive(ty) => primitive(*ty),
            Defined::Record(record) => {
                let fields = record
                    .fields
                    .iter()
                    .map(|(name, ty)| Ok((name.to_string(), self.value(*ty)?)));
                Type::Record(fields.collect::<Read<_>>()?)
            }
            Defined::Variant(variant) => {
                let cases = variant
                    .cases
                    .iter()
                    .map(|(name, case)| Ok((name.to_string(), self.optional(case.ty)?)));
                Type::Variant(cases.collect::<Read<_>>()?)
            }
            Defined::List { element, .. } => Type::List(self.value(*element)?.into()),
            Defined::FixedLengthList { element, length, .. } => Type::FixedList(self.value(*element)?.into(), *length),
            Defined::Map { key, value, .. } => Type::Map([self.value(*key)?, self.value(*value)?].into()),
            Defined::Tuple(tuple) => Type::Tuple(tuple.types.iter().map(|ty| self.value(*ty)).collect::<Read<_>>()?),
            Defined::Flags(names) => Type::Flags(names.iter().map(ToString::to_string).collect()),
            Defined::Enum(names) => Type::Enum(names.iter().map(ToString::to_string).collect()),
            Defined::Option { ty, .. } => Type::Option(self.value(*ty)?.into()),
            Defined::Result { ok, err, .. } => Type::Result([self.optional(*ok)?, self.optional(*err)?].into()),
            Defined::Own(id) => Type::Own(self.resource(id)?),
            Defined::Borrow(id) => Type::Borrow(self.resource(id)?),
            Defined::Future { .. } => Type::Concurrent("future"),
            Defined::Stream { ty, .. } if self.optional(*ty)? == Some(Type::U8) => Type::BYTE_STREAM,
            Defined::Stream { .. } => Type::Concurrent("stream"),
        })
    }

    fn resource(&self, id: &AliasableResourceId) -> Read<Arc<Resource>> {
        let resource = self.resources.get(&id.resource()).cloned();
        resource.ok_or_else(|| "uses a resource that none of its interfaces defines".into())
    }
}

fn primitive(ty: PrimitiveValType) -> Type {
    match ty {
        PrimitiveValType::Bool => Type::Bool,
        PrimitiveValType::U8 => Type::U8,
        PrimitiveValType::U16 => Type::U16,
        PrimitiveValType::U32 => Type::U32,
        PrimitiveValType::U64 => Type::U64,
        PrimitiveValType::S8 => Type::S8,
        PrimitiveValType::S16 => Type::S16,
        PrimitiveValType::S32 => Type::S32,
        PrimitiveValType::S64 => Type::S64,
        PrimitiveValType::F32 => Type::F32,
        PrimitiveValType::F64 => Type::F64,
        PrimitiveValType::Char => Type::Char,
        PrimitiveValType::String => Type::String,
        PrimitiveValType::ErrorContext => Type::Concurrent("error-context"),
    }
}
