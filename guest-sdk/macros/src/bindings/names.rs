//! Short names for a world's interfaces and types: `checkout` for `exports::shop::store::checkout`.

use std::collections::BTreeMap;

use heck::ToUpperCamelCase;
use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::Ident;
use wit_bindgen_core::wit_parser::{InterfaceId, Resolve, TypeId, WorldId, WorldItem, WorldKey};
use wit_bindgen_core::{dealias, name_package_module};
use wit_bindgen_rust::to_rust_ident;

pub const WEB_TYPES: &str = "wasmboot:web/types@0.1.0";

/// Under which key a world has an interface, and whether it exports or imports it.
#[derive(Clone, Copy)]
pub struct Side<'a> {
    pub key: &'a WorldKey,
    pub is_export: bool,
}

/// Returns the exports first, because they get the short name when two interfaces have the same one.
pub fn interfaces(resolve: &Resolve, world: WorldId) -> impl Iterator<Item = (InterfaceId, Side<'_>)> {
    let world = &resolve.worlds[world];
    let items = world
        .exports
        .iter()
        .map(|item| (item, true))
        .chain(world.imports.iter().map(|item| (item, false)));
    items.filter_map(|((key, item), is_export)| match item {
        WorldItem::Interface { id, .. } => Some((*id, Side { key, is_export })),
        _ => None,
    })
}

pub fn ident(name: &str) -> Ident {
    format_ident!("{}", to_rust_ident(name))
}

pub fn type_ident(name: &str) -> Ident {
    format_ident!(
        "{}",
        if name == "guest" {
            "Guest_".to_owned()
        } else {
            name.to_upper_camel_case()
        }
    )
}

/// Returns the path of the interface's module as wit-bindgen names it, and that path's last segment.
pub fn module(resolve: &Resolve, id: InterfaceId, side: Side<'_>) -> (TokenStream, Ident) {
    let interface = &resolve.interfaces[id];
    let exports = side.is_export.then(|| quote!(exports::));
    let (WorldKey::Interface(_), Some(package), Some(name)) = (side.key, interface.package, &interface.name) else {
        let name = ident(&resolve.name_world_key(side.key));
        return (quote!(crate::bindings::#exports #name), name);
    };
    let namespace = ident(&resolve.packages[package].name.namespace);
    let package = ident(&name_package_module(resolve, package));
    let name = ident(name);
    match resolve.id_of(id).as_deref() {
        Some(WEB_TYPES) => (quote!(::wasmboot_sdk::__private::web_types), name),
        _ => (quote!(crate::bindings::#exports #namespace::#package::#name), name),
    }
}

/// Generates the module `names`, which the bean imports with a glob, so that its own items shadow these.
///
/// Also returns the names that the prelude has too. They are imported one by one, so that they take precedence.
pub fn short_names(resolve: &Resolve, world: WorldId) -> (TokenStream, Vec<Ident>) {
    let [mut exports, mut imports]: [BTreeMap<String, Vec<TokenStream>>; 2] = Default::default();
    // By name: the type, its path, and whether an export has it.
    let mut types: BTreeMap<&str, Vec<(TypeId, TokenStream, bool)>> = BTreeMap::new();
    for (id, side) in interfaces(resolve, world) {
        let (path, name) = module(resolve, id, side);
        let full = resolve.name_world_key(side.key);
        let is_standard = full.starts_with("wasi:") || full.starts_with("wasmboot:");
        for (type_name, ty) in resolve.interfaces[id].types.iter().filter(|_| !is_standard) {
            let ident = type_ident(type_name);
            types
                .entry(type_name)
                .or_default()
                .push((dealias(resolve, *ty), quote!(#path::#ident), side.is_export));
        }
        let (modules, item) = if side.is_export {
            (&mut exports, quote!(pub use #path as #name;))
        } else {
            (
                &mut imports,
                quote! {
                    pub mod #name {
                        pub use #path::*;
                        /// Chooses among the beans that provide this import.
                        pub const IMPORT: ::wasmboot_sdk::Import = ::wasmboot_sdk::Import::named(#full);
                    }
                },
            )
        };
        // The prelude has these two names.
        let is_in_prelude = ["wasmboot:data/sql@", "wasmboot:context/events@"]
            .iter()
            .any(|start| full.starts_with(start));
        if !is_standard || side.is_export || !(is_in_prelude || resolve.interfaces[id].functions.is_empty()) {
            modules.entry(name.to_string()).or_default().push(item);
        }
    }
    types.retain(|_, candidates| {
        let (first, _, is_exported) = &candidates[0];
        let mut competitors = candidates.iter().filter(|(_, _, is_export)| is_export == is_exported);
        competitors.all(|(other, ..)| other == first)
    });
    let has_module = |name: &&str| {
        [&exports, &imports]
            .iter()
            .any(|side| side.get(*name).is_some_and(|items| items.len() == 1))
    };
    let also_in_prelude = ["events", "sql"].into_iter().filter(has_module).map(ident);
    let also_in_prelude = also_in_prelude
        .chain(types.contains_key("arguments").then(|| type_ident("arguments")))
        .collect();
    let types = types.values().map(|candidates| &candidates[0].1);
    let only_imported = imports.keys().filter(|name| !exports.contains_key(*name));
    let only_imported: Vec<Ident> = only_imported.map(|name| format_ident!("{name}")).collect();
    let unique =
        |modules: BTreeMap<String, Vec<TokenStream>>| modules.into_values().filter(|items| items.len() == 1).flatten();
    let exports = unique(exports);
    let imports = unique(imports);
    let own = world_items(resolve, world);
    let names = quote! {
        /// The imports, also those whose names an export has.
        pub mod imports { #(#imports)* }
        pub mod names {
            pub use super::imports::{self, *};
            #(#exports)* #(pub use #types;)* #own
        }
        macro_rules! if_only_imported {
            #((#only_imported $($then:tt)*) => { $($then)* };)*
            ($($other:tt)*) => {};
        }
        pub(crate) use if_only_imported;
    };
    (names, also_in_prelude)
}

/// Re-exports the functions and types that are declared in the world itself.
fn world_items(resolve: &Resolve, world: WorldId) -> TokenStream {
    let world = &resolve.worlds[world];
    let mut names: Vec<Ident> = Vec::new();
    for (key, item) in &world.imports {
        match (key, item) {
            (WorldKey::Name(name), WorldItem::Function(_)) if !name.starts_with('[') => names.push(ident(name)),
            (WorldKey::Name(name), WorldItem::Type { .. }) => names.push(type_ident(name)),
            _ => {}
        }
    }
    if world
        .exports
        .values()
        .any(|item| matches!(item, WorldItem::Function(_)))
    {
        names.push(format_ident!("Guest"));
    }
    quote!(pub mod own { pub use crate::bindings::{#(#names),*}; } pub use own::*;)
}
