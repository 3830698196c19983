//! Adds to the types that wit-bindgen generates: serde in wasmboot's JSON form, equality, and the conversions that `?`
//! needs.

use proc_macro2::TokenStream;
use quote::quote;
use wit_bindgen_core::dealias;
use wit_bindgen_core::wit_parser::{Resolve, Type, TypeDefKind, TypeId, TypeOwner, Variant, WorldId};

use super::names::{WEB_TYPES, interfaces, module, type_ident};

const SERDE: &str = "::wasmboot_sdk::serde";

/// Returns wit-bindgen's `additional_type_attributes`, and trait implementations to emit beside the types.
pub fn type_attributes(resolve: &Resolve, world: WorldId) -> (Vec<(String, String)>, TokenStream) {
    let mut attributes = Vec::new();
    let mut items = TokenStream::new();
    for (id, side) in interfaces(resolve, world).filter(|(id, _)| resolve.id_of(*id).as_deref() != Some(WEB_TYPES)) {
        let (path, _) = module(resolve, id, side);
        for (name, &ty) in &resolve.interfaces[id].types {
            let ident = type_ident(name);
            let kind = &resolve.types[ty].kind;
            let (case, more) = match kind {
                TypeDefKind::Record(_) => ("camelCase", ", PartialEq"),
                TypeDefKind::Variant(_) => ("kebab-case", ", PartialEq"),
                _ => ("kebab-case", ""),
            };
            let takes_attributes = matches!(
                kind,
                TypeDefKind::Record(_) | TypeDefKind::Variant(_) | TypeDefKind::Enum(_)
            );
            if let Some(interface) = resolve
                .id_of(id)
                .filter(|_| takes_attributes && is_plain_data(resolve, Type::Id(ty)))
            {
                let attribute = format!(
                    "#[derive({SERDE}::Serialize, {SERDE}::Deserialize{more})] #[serde(crate = \"{SERDE}\", rename_all = \"{case}\")]"
                );
                attributes.push((format!("{interface}/{name}"), attribute));
            }
            match kind {
                TypeDefKind::Variant(variant) => items.extend(conversions(
                    resolve,
                    world,
                    &quote!(#path::#ident),
                    variant,
                    side.is_export,
                )),
                TypeDefKind::Enum(_) if resolve.id_of(id).is_some() => {
                    items.extend(quote!(::wasmboot_sdk::__enum_as_text!(#path::#ident);))
                }
                TypeDefKind::Flags(flags) => {
                    let names = flags.flags.iter().map(|flag| &flag.name);
                    items.extend(quote!(::wasmboot_sdk::__flags_as_names!(#path::#ident, [#(#names),*]);));
                }
                _ => {}
            }
        }
    }
    attributes.sort();
    attributes.dedup();
    (attributes, items)
}

/// Returns wit-bindgen's `additional_member_attributes`, which make an option of an option absent, null or a value.
pub fn field_attributes(resolve: &Resolve, world: WorldId) -> Vec<(String, String)> {
    const NULLABLE: &str = "#[serde(default, skip_serializing_if = \"::core::option::Option::is_none\", deserialize_with = \"::wasmboot_sdk::__private::given\")]";
    let inside = |ty: Type| match ty {
        Type::Id(id) if let TypeDefKind::Option(inner) = resolve.types[dealias(resolve, id)].kind => Some(inner),
        _ => None,
    };
    let mut attributes = Vec::new();
    for (id, _) in interfaces(resolve, world) {
        for (name, &ty) in &resolve.interfaces[id].types {
            if let (TypeDefKind::Record(record), Some(interface)) = (&resolve.types[ty].kind, resolve.id_of(id))
                && is_plain_data(resolve, Type::Id(ty))
            {
                let nullable = record
                    .fields
                    .iter()
                    .filter(|field| inside(field.ty).and_then(inside).is_some());
                attributes
                    .extend(nullable.map(|field| (format!("{interface}/{name}.{}", field.name), NULLABLE.to_owned())));
            }
        }
    }
    attributes.sort();
    attributes.dedup();
    attributes
}

/// Returns whether the type contains only data, all of which is declared in named interfaces.
fn is_plain_data(resolve: &Resolve, ty: Type) -> bool {
    let Type::Id(id) = ty else {
        return ty != Type::ErrorContext;
    };
    let all = |types: Vec<Type>| types.into_iter().all(|ty| is_plain_data(resolve, ty));
    match resolve.types[id].owner {
        TypeOwner::Interface(owner) if resolve.id_of(owner).is_none_or(|name| name == WEB_TYPES) => return false,
        _ => {}
    }
    match &resolve.types[id].kind {
        TypeDefKind::Record(record) => all(record.fields.iter().map(|field| field.ty).collect()),
        TypeDefKind::Variant(variant) => all(variant.cases.iter().filter_map(|case| case.ty).collect()),
        // The standard library's traits end at twelve items.
        TypeDefKind::Tuple(tuple) => tuple.types.len() <= 12 && all(tuple.types.clone()),
        TypeDefKind::Result(result) => all(result.ok.into_iter().chain(result.err).collect()),
        TypeDefKind::Option(inner) | TypeDefKind::List(inner) | TypeDefKind::Type(inner) => all(vec![*inner]),
        TypeDefKind::Enum(_) | TypeDefKind::Flags(_) => true,
        _ => false,
    }
}

/// Generates conversions from the SDK's errors and `String` to a case `internal(string)`, and from a variant or an enum
/// to the only case that contains it.
fn conversions(
    resolve: &Resolve,
    world: WorldId,
    target: &TokenStream,
    variant: &Variant,
    is_export: bool,
) -> TokenStream {
    let payload_type = |ty: Option<Type>| {
        if let Some(Type::Id(id)) = ty {
            Some(dealias(resolve, id))
        } else {
            None
        }
    };
    let conversions = variant.cases.iter().filter_map(|case| {
        let (sources, value) = match payload_type(case.ty) {
            None if case.name == "internal" && case.ty == Some(Type::String) => (
                vec![
                    quote!(::wasmboot_sdk::Error),
                    quote!(::wasmboot_sdk::sql::Error),
                    quote!(::std::string::String),
                ],
                quote!(error.into()),
            ),
            Some(id)
                if variant
                    .cases
                    .iter()
                    .filter(|other| payload_type(other.ty) == Some(id))
                    .count()
                    == 1 =>
            {
                (vec![error_path(resolve, world, id, is_export)?], quote!(error))
            }
            _ => return None,
        };
        let case = type_ident(&case.name);
        Some(quote! {
            #(impl ::core::convert::From<#sources> for #target {
                fn from(error: #sources) -> Self { Self::#case(#value) }
            })*
        })
    });
    conversions.collect()
}

/// An export uses the exported form of another interface if there is one. An import never does.
fn error_path(resolve: &Resolve, world: WorldId, ty: TypeId, is_export: bool) -> Option<TokenStream> {
    let definition = &resolve.types[ty];
    let is_error = matches!(definition.kind, TypeDefKind::Variant(_) | TypeDefKind::Enum(_));
    let (id, side) = interfaces(resolve, world).find(|(id, side)| {
        is_error && definition.owner == TypeOwner::Interface(*id) && (is_export || !side.is_export)
    })?;
    let (path, _) = module(resolve, id, side);
    let name = type_ident(definition.name.as_ref()?);
    Some(quote!(#path::#name))
}
