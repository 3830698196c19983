//! Reads a component's world from its binary with wasmparser, without compiling it.
//!
//! wit-parser would merge an interface that a component both imports and exports, and so lose which functions and
//! resources belong to which side. Wiring needs exactly that.

use std::collections::HashMap;
use std::sync::Arc;

use indexmap::IndexMap;
use wasmboot_config::diagnostics::Problem;
use wasmparser::component_types::{
    AliasableResourceId, ComponentAnyTypeId, ComponentDefinedType, ComponentDefinedTypeId, ComponentEntityType,
    ComponentFuncTypeId, ComponentValType, ResourceId,
};
use wasmparser::types::Types;
use wasmparser::{BinaryReaderError, Parser, Payload, PrimitiveValType, ValidPayload, Validator, WasmFeatures};

use super::footprint::Footprint;
use super::{Layout, Name, Port, Resource, Signature, Type, World};

/// With fixed-length lists, a short type can describe a value that no memory could hold.
const MAX_VALUE_SIZE: usize = 1 << 28;

impl World {
    /// `file_name` is the name that messages use.
    pub fn read(bytes: &[u8], file_name: &str) -> Result<Self, Problem> {
        check_file_kind(bytes, file_name)?;
        // The parts of a composed component may be asynchronous among themselves, with no sign of it in its world.
        let without_async = Outline::read(bytes, WasmFeatures::all() - WasmFeatures::CM_ASYNC);
        let is_async_inside = without_async.is_err();
        let outline = without_async.or_else(|_| Outline::read(bytes, WasmFeatures::all()));
        let outline = outline.map_err(|error| invalid_component(file_name, bytes, &error))?;
        let mut reader = TypeReader {
            types: &outline.types,
            resources: HashMap::new(),
            defined: HashMap::new(),
            has_fixed_lists: false,
        };
        let unsupported = |feature: Unsupported| {
            Problem::error("unsupported", format!("{file_name} {feature}"))
                .fix("build it from a WIT world of interfaces and functions")
        };
        let mut world = Self {
            footprint: outline.footprint,
            ..Self::default()
        };
        if !outline.metadata.is_empty() {
            let text = String::from_utf8(outline.metadata.join(&b"\n#---\n"[..]));
            world.metadata = Some(text.map_err(|_| unsupported(Unsupported::BinaryMetadata))?);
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
            |port: &Port| port.name.is_wasi_0_3() || port.functions.values().any(Signature::is_concurrent);
        world.is_concurrent = is_async_inside || world.imports.iter().chain(&world.exports).any(is_concurrent);
        Ok(world)
    }
}

fn check_file_kind(bytes: &[u8], file_name: &str) -> Result<(), Problem> {
    if Parser::is_core_wasm(bytes) {
        return Err(
            Problem::error("core-module", format!("{file_name} is a core module, not a component"))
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
    Err(Problem::error("not-a-component", format!("{file_name} is not a WebAssembly file")).fix(fix))
}

fn invalid_component(file_name: &str, bytes: &[u8], error: &BinaryReaderError) -> Problem {
    let reason = error.message();
    let message = if reason.contains("end-of-file") || reason.contains("section too large") {
        format!(
            "{file_name} is truncated: it ends too early, after {} bytes",
            bytes.len()
        )
    } else {
        format!(
            "{file_name} is not a valid component: {reason} at byte {}",
            error.offset()
        )
    };
    Problem::error("invalid-component", message).fix("build or copy it again")
}

/// The validated types, and the names at the component's own level.
struct Outline<'a> {
    types: Types,
    imports: Vec<&'a str>,
    exports: Vec<&'a str>,
    /// The `wasmboot` sections at any depth, since compilers put custom sections into the core module.
    metadata: Vec<&'a [u8]>,
    footprint: Option<u64>,
}

impl<'a> Outline<'a> {
    /// Function bodies are left to the compiler, which makes this fast.
    fn read(bytes: &'a [u8], features: WasmFeatures) -> Result<Self, BinaryReaderError> {
        let mut validator = Validator::new_with_features(features);
        let mut imports = Vec::new();
        let mut exports = Vec::new();
        let mut metadata = Vec::new();
        let mut depth = 0;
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
            footprint.record(&payload, &validator)?;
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

struct TypeReader<'a> {
    types: &'a Types,
    /// A resource is named after the first interface that has it; the later ones `use` it.
    resources: HashMap<ResourceId, Arc<Resource>>,
    defined: HashMap<ComponentDefinedTypeId, Type>,
    has_fixed_lists: bool,
}

/// Something in a valid component that a bean cannot have. Each message follows the file's name.
#[derive(Debug, thiserror::Error)]
enum Unsupported {
    #[error("has a `wasmboot` section that is not text")]
    BinaryMetadata,
    #[error("is a WIT package, which has no code")]
    WitPackage,
    #[error("imports `{0}`, which is not an interface, a function or a type")]
    Import(String),
    #[error("has fixed-length lists that are too large to pass")]
    LargeFixedLists,
    #[error("uses a resource that none of its interfaces defines")]
    UndefinedResource,
}

type ReadResult<T> = Result<T, Unsupported>;

impl TypeReader<'_> {
    fn port(&mut self, name: &str, ty: Option<ComponentEntityType>, import: Option<usize>) -> ReadResult<Option<Port>> {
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
                ComponentEntityType::Func(id) => {
                    port.functions.insert(name.to_owned(), self.signature(id)?);
                }
                ComponentEntityType::Type {
                    created: ComponentAnyTypeId::Resource(id),
                    ..
                } => {
                    self.resources.entry(id.resource()).or_insert_with(|| {
                        port.resources.push(name.to_owned());
                        Arc::new(Resource {
                            interface: port.name.clone(),
                            name: name.to_owned(),
                            import,
                        })
                    });
                }
                ComponentEntityType::Type {
                    created: ComponentAnyTypeId::Component(_),
                    ..
                } if import.is_none() => {
                    return Err(Unsupported::WitPackage);
                }
                ComponentEntityType::Type {
                    created: ComponentAnyTypeId::Defined(id),
                    ..
                } => {
                    if let Ok(ty) = self.value(ComponentValType::Type(id)) {
                        port.types.push((name.to_owned(), ty));
                    }
                }
                ComponentEntityType::Type { .. } => {}
                _ if import.is_none() => {}
                _ => return Err(Unsupported::Import(name.to_owned())),
            }
        }
        let is_only_a_type = port.is_bare && port.functions.is_empty() && port.resources.is_empty();
        Ok((!is_only_a_type).then_some(port))
    }

    fn signature(&mut self, id: ComponentFuncTypeId) -> ReadResult<Signature> {
        let function = &self.types[id];
        let signature = Signature {
            shapes: Default::default(),
            names: function.params.iter().map(|(name, _)| name.to_string()).collect(),
            params: function
                .params
                .iter()
                .map(|(_, ty)| self.value(*ty))
                .collect::<ReadResult<_>>()?,
            result: self.optional(function.result)?,
            is_async: function.async_,
        };
        self.check_size(&signature.params)?;
        Ok(signature)
    }

    fn check_size(&self, types: &[Type]) -> ReadResult<()> {
        if self.has_fixed_lists && Layout::of_tuple(types).size > MAX_VALUE_SIZE {
            return Err(Unsupported::LargeFixedLists);
        }
        Ok(())
    }

    fn optional(&mut self, ty: Option<ComponentValType>) -> ReadResult<Option<Type>> {
        ty.map(|ty| self.value(ty)).transpose()
    }

    fn value(&mut self, ty: ComponentValType) -> ReadResult<Type> {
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

    fn definition(&mut self, id: ComponentDefinedTypeId) -> ReadResult<Type> {
        use ComponentDefinedType as Defined;
        Ok(match &self.types[id] {
            Defined::Primitive(ty) => primitive(*ty),
            Defined::Record(record) => {
                let fields = record
                    .fields
                    .iter()
                    .map(|(name, ty)| Ok((name.to_string(), self.value(*ty)?)));
                Type::Record(fields.collect::<ReadResult<_>>()?)
            }
            Defined::Variant(variant) => {
                let cases = variant
                    .cases
                    .iter()
                    .map(|(name, case)| Ok((name.to_string(), self.optional(case.ty)?)));
                Type::Variant(cases.collect::<ReadResult<_>>()?)
            }
            Defined::List { element, .. } => Type::List(self.value(*element)?.into()),
            Defined::FixedLengthList { element, length, .. } => Type::FixedList(self.value(*element)?.into(), *length),
            Defined::Map { key, value, .. } => Type::Map([self.value(*key)?, self.value(*value)?].into()),
            Defined::Tuple(tuple) => Type::Tuple(
                tuple
                    .types
                    .iter()
                    .map(|ty| self.value(*ty))
                    .collect::<ReadResult<_>>()?,
            ),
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

    fn resource(&self, id: &AliasableResourceId) -> ReadResult<Arc<Resource>> {
        let resource = self.resources.get(&id.resource()).cloned();
        resource.ok_or(Unsupported::UndefinedResource)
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
