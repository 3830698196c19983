//! A component's imports and exports as plain data, read without compiling it.

mod complexity;
mod footprint;
mod inspect;
mod layout;
mod name;
mod value_type;

use indexmap::IndexMap;

use super::values::Shapes;

pub use layout::{Layout, offsets};
pub use name::Name;
pub use value_type::{Resource, Type};

#[derive(Debug, Default)]
pub struct World {
    pub imports: Vec<Port>,
    pub exports: Vec<Port>,
    /// The text of its `wasmboot` custom sections, which declare bean settings.
    pub metadata: Option<String>,
    /// Whether it needs the concurrency of WASI 0.3: async functions, streams and futures.
    pub is_concurrent: bool,
    /// The bytes that an instance needs apart from its memories and tables, if they can be estimated.
    pub footprint: Option<u64>,
}

/// An imported or exported interface, or a bare function.
#[derive(Debug, Clone)]
pub struct Port {
    pub name: Name,
    /// Whether this is a function outside any interface. It is then the only function, and has the port's name.
    pub is_bare: bool,
    pub functions: IndexMap<String, Signature>,
    /// The resources that it defines, as opposed to those that it uses from other interfaces.
    pub resources: Vec<String>,
    /// The other types that it names.
    pub types: Vec<(String, Type)>,
}

/// Identifies a function among a world's imports or among its exports.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FunctionId {
    pub port: usize,
    pub function: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Signature {
    /// The names of the parameters.
    pub names: Vec<String>,
    pub params: Vec<Type>,
    pub result: Option<Type>,
    pub is_async: bool,
    pub(super) shapes: Shapes,
}

impl World {
    /// Returns the index of the exported interface in any version that is compatible with `name`.
    pub fn export(&self, name: &Name) -> Option<usize> {
        let compatible = self
            .exports
            .iter()
            .enumerate()
            .filter(|(_, port)| port.name.is_compatible(name));
        let best = compatible.max_by_key(|(_, port)| (port.name == *name, port.name.version()));
        best.map(|(index, _)| index)
    }

    pub fn exported_function(&self, interface: &str, function: &str) -> Option<FunctionId> {
        let port = self.export(&Name::new(interface))?;
        let function = self.exports[port].functions.get_index_of(function)?;
        Some(FunctionId { port, function })
    }

    /// Returns this world's export of a function that `other` exports.
    pub fn counterpart(&self, other: &Self, function: FunctionId) -> Option<FunctionId> {
        self.exported_function(other.exports[function.port].name.as_str(), other.exported(function).0)
    }

    pub fn exported_functions(&self) -> impl Iterator<Item = FunctionId> {
        let ports = self.exports.iter().enumerate();
        ports.flat_map(|(port, export)| (0..export.functions.len()).map(move |function| FunctionId { port, function }))
    }

    /// Returns the exported functions that match `name`, `interface.name` or `*`.
    pub fn select(&self, pattern: &str) -> Vec<FunctionId> {
        let matches = |id: &FunctionId| {
            let port = &self.exports[id.port];
            let (name, _) = self.exported(*id);
            let interface = pattern
                .strip_suffix(name)
                .and_then(|prefix| prefix.strip_suffix(['.', '#']));
            match interface {
                Some(interface) => port.name.matches(interface),
                None => !port.is_infrastructure() && (pattern == name || pattern == "*"),
            }
        };
        self.exported_functions().filter(matches).collect()
    }

    /// Returns `interface.name`, as a user would write it.
    pub fn label(&self, id: FunctionId) -> String {
        let port = &self.exports[id.port];
        let (name, _) = self.exported(id);
        if port.is_bare {
            name.to_owned()
        } else {
            format!("{}.{name}", port.name.short())
        }
    }

    #[inline]
    pub fn exported(&self, id: FunctionId) -> (&str, &Signature) {
        self.exports[id.port].function(id.function)
    }
}

impl Port {
    /// Whether this export is meant for the container or for a language's tooling, not for other beans.
    pub fn is_infrastructure(&self) -> bool {
        let name = self.name.as_str();
        name.starts_with("wasmboot:") || (name == "exports" && !self.is_bare)
    }

    #[inline]
    pub fn function(&self, index: usize) -> (&str, &Signature) {
        let (name, signature) = self.functions.get_index(index).expect("the index came from this port");
        (name, signature)
    }

    /// Returns every resource that its functions mention, and whether it is borrowed there.
    pub fn handles(&self) -> Vec<(&Resource, bool)> {
        self.functions.values().flat_map(Signature::handles).collect()
    }
}

impl Signature {
    pub fn types(&self) -> impl Iterator<Item = &Type> {
        self.params.iter().chain(&self.result)
    }

    pub fn is_concurrent(&self) -> bool {
        self.is_async
            || self
                .types()
                .flat_map(Type::all)
                .any(|ty| matches!(ty, Type::Concurrent(_)))
    }

    /// Returns the case names of its error type, including those of nested errors.
    pub fn error_cases(&self) -> Vec<&str> {
        fn cases(ty: &Type) -> Vec<&str> {
            match ty {
                Type::Enum(names) => names.iter().map(String::as_str).collect(),
                Type::Variant(all) => all
                    .iter()
                    .flat_map(|(name, payload)| std::iter::once(name.as_str()).chain(payload.iter().flat_map(cases)))
                    .collect(),
                _ => Vec::new(),
            }
        }
        match &self.result {
            Some(Type::Result(sides)) => sides[1].iter().flat_map(cases).collect(),
            _ => Vec::new(),
        }
    }

    pub fn results(&self) -> &[Type] {
        self.result.as_slice()
    }

    pub fn handles(&self) -> Vec<(&Resource, bool)> {
        self.types().flat_map(Type::handles).collect()
    }
}

impl std::fmt::Display for Signature {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let params = self.names.iter().zip(&self.params);
        let params: Vec<_> = params.map(|(name, ty)| format!("{name}: {ty}")).collect();
        if self.is_async {
            f.write_str("async ")?;
        }
        write!(f, "func({})", params.join(", "))?;
        if let Some(result) = &self.result {
            write!(f, " -> {result}")?;
        }
        Ok(())
    }
}
