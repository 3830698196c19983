//! `#[derive(Settings)]`: declares each field in the metadata, so that the host checks it at start.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{DeriveInput, Error, Result, Type};

use crate::arguments::{self, Entries, Keys, Kind, kebab};
use crate::metadata::{Metadata, string, summary};

const KEYS: Keys = &[
    ("default", Kind::Value),
    ("min", Kind::Value),
    ("max", Kind::Value),
    ("pattern", Kind::Text),
    ("one_of", Kind::Value),
    ("secret", Kind::Flag),
    ("size", Kind::Flag),
];

pub fn derive(input: &DeriveInput) -> Result<TokenStream> {
    let name = &input.ident;
    let syn::Data::Struct(syn::DataStruct {
        fields: syn::Fields::Named(fields),
        ..
    }) = &input.data
    else {
        return Err(Error::new(name.span(), "settings are a struct with named fields"));
    };
    if !input.generics.params.is_empty() {
        return Err(Error::new_spanned(&input.generics, "settings cannot be generic"));
    }
    let mut metadata = Metadata::default();
    let mut reads = Vec::new();
    for (field, ident) in fields
        .named
        .iter()
        .filter_map(|field| Some((field, field.ident.as_ref()?)))
    {
        let key = kebab(ident);
        for (subkey, value) in declaration(field)? {
            metadata.set(&format!("settings.{}.{subkey}", string(&key)), &value);
        }
        reads.push(quote!(#ident: ::wasmboot_sdk::__private::setting(#key)));
    }
    let section = metadata.into_section();
    Ok(quote! {
        #section

        impl #name {
            /// The settings, which wasmboot has checked at start.
            pub fn get() -> &'static Self {
                static SETTINGS: ::std::sync::OnceLock<#name> = ::std::sync::OnceLock::new();
                SETTINGS.get_or_init(|| Self { #(#reads),* })
            }
        }
    })
}

fn declaration(field: &syn::Field) -> Result<Entries> {
    let mut entries = Entries::new();
    for attribute in field
        .attrs
        .iter()
        .filter(|attribute| attribute.path().is_ident("setting"))
    {
        entries.extend(attribute.parse_args_with(|input: syn::parse::ParseStream<'_>| arguments::parse(input, KEYS))?);
    }
    let is_size = entries
        .extract_if(.., |(key, _)| key == "size")
        .any(|(_, value)| value == "true");
    for (_, value) in entries
        .iter_mut()
        .filter(|(key, value)| key == "default" && value.starts_with('['))
    {
        // A default is one value, in which commas separate a list's items.
        *value = if value == "[]" {
            string("")
        } else {
            value[1..value.len() - 1].replace("\", \"", ",")
        };
    }
    let (outer, inner) = name_and_argument(&field.ty);
    let ty = inner.filter(|_| outer == "Option");
    let unsupported = || {
        let message = "a setting is a String, a bool, a number, a Duration, a Vec<String>, or an Option of those";
        Error::new_spanned(&field.ty, message)
    };
    let (kind, range) = setting_type(ty.unwrap_or(&field.ty)).ok_or_else(unsupported)?;
    if is_size && kind != "integer" {
        return Err(Error::new_spanned(
            &field.ty,
            "a `size` is a number of bytes, so it needs an integer",
        ));
    }
    entries.push(("type".to_owned(), string(if is_size { "size" } else { kind })));
    entries.extend(ty.map(|_| ("optional".to_owned(), "true".to_owned())));
    entries.extend(summary(&field.attrs).map(|text| ("description".to_owned(), text)));

    let range = range.map(|(min, max)| (min, if is_size { max.min(i64::MAX.into()) } else { max }));
    for (key, bound) in range.into_iter().flat_map(|(min, max)| [("min", min), ("max", max)]) {
        let given = entries
            .iter()
            .find(|(known, _)| known == key)
            .map(|(_, value)| value.trim_matches('"').parse());
        match (given, range) {
            (None, _) => entries.push((key.to_owned(), string(&bound.to_string()))),
            (Some(Ok(given)), Some((min, max))) if !(min..=max).contains(&given) => {
                return Err(Error::new_spanned(
                    &field.ty,
                    format!("its `{key}` of {given} does not fit this type, which goes from {min} to {max}"),
                ));
            }
            _ => {}
        }
    }
    Ok(entries)
}

/// Returns the last segment of a type's path, and its first generic argument.
fn name_and_argument(ty: &Type) -> (String, Option<&Type>) {
    let Type::Path(path) = ty else {
        return (String::new(), None);
    };
    let Some(last) = path.path.segments.last() else {
        return (String::new(), None);
    };
    let name = last.ident.to_string();
    if let syn::PathArguments::AngleBracketed(generics) = &last.arguments
        && let Some(syn::GenericArgument::Type(argument)) = generics.args.first()
    {
        return (name, Some(argument));
    }
    (name, None)
}

/// Returns the host's name for a type, and for an integer the range that the host must enforce.
fn setting_type(ty: &Type) -> Option<(&'static str, Option<(i128, i128)>)> {
    let (name, inner) = name_and_argument(ty);
    let unsigned = |bits: u32| ("integer", Some((0, (1 << bits) - 1)));
    let signed = |bits: u32| ("integer", Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1)));
    Some(match name.as_str() {
        "String" => ("string", None),
        "bool" => ("boolean", None),
        "f32" | "f64" => ("number", None),
        "Duration" => ("duration", Some((0, i64::MAX.into()))),
        "Vec" if name_and_argument(inner?).0 == "String" => ("list", None),
        "usize" => unsigned(32),
        "isize" => signed(32),
        "u8" | "u16" | "u32" | "u64" => unsigned(name[1..].parse().ok()?),
        "i8" | "i16" | "i32" | "i64" => signed(name[1..].parse().ok()?),
        _ => return None,
    })
}
