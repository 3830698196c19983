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
    let (mut metadata, mut reads) = (Metadata::default(), Vec::new());
    for (field, ident) in fields
        .named
        .iter()
        .filter_map(|field| Some((field, field.ident.as_ref()?)))
    {
        let key = kebab(ident);
        for (below, value) in declaration(field)? {
            metadata.set(&format!("settings.{}.{below}", string(&key)), &value);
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
    let (outer, inner) = parts(&field.ty);
    let ty = inner.filter(|_| outer == "Option");
    let unsupported = || {
        let message = "a setting is a String, a bool, a number, a Duration, a Vec<String>, or an Option of those";
        Error::new_spanned(&field.ty, message)
    };
    let (kind, range) = kind_of(ty.unwrap_or(&field.ty)).ok_or_else(unsupported)?;
    if is_size && kind != "integer" {
        return Err(Error::new_spanned(
            &field.ty,
            "a `size` is a number of bytes, so it needs an integer",
        ));
    }
    entries.push(("type".to_owned(), string(if is_size { "size" } else { kind })));
    entries.extend(ty.map(|_| ("optional".to_owned(), "true".to_owned())));
    entries.extend(summary(&field.attrs).map(|text| ("description".to_owned(), text)));

    let range = range.map(|(least, most)| (least, if is_size { most.min(i64::MAX.into()) } else { most }));
    for (key, bound) in range
        .into_iter()
        .flat_map(|(least, most)| [("min", least), ("max", most)])
    {
        let given = entries
            .iter()
            .find(|(known, _)| known == key)
            .map(|(_, value)| value.trim_matches('"').parse());
        match (given, range) {
            (None, _) => entries.push((key.to_owned(), string(&bound.to_string()))),
            (Some(Ok(given)), Some((least, most))) if !(least..=most).contains(&given) => {
                return Err(Error::new_spanned(
                    &field.ty,
                    format!("its `{key}` of {given} does not fit this type, which goes from {least} to {most}"),
                ));
            }
            _ => {}
        }
    }
    Ok(entries)
}

/// The last name in a type's path, and its first argument.
fn parts(ty: &Type) -> (String, Option<&Type>) {
    let Some(last) = (if let Type::Path(path) = ty {
        path.path.segments.last()
    } else {
        None
    }) else {
        return (String::new(), None);
    };
    let inner = match &last.arguments {
        syn::PathArguments::AngleBracketed(inside) => inside.args.first(),
        _ => None,
    };
    (
        last.ident.to_string(),
        inner.and_then(|inner| {
            if let syn::GenericArgument::Type(ty) = inner {
                Some(ty)
            } else {
                None
            }
        }),
    )
}

/// The host's name for a type, and the range that the host must hold an integer to.
fn kind_of(ty: &Type) -> Option<(&'static str, Option<(i128, i128)>)> {
    let (name, inner) = parts(ty);
    let unsigned = |bits: u32| ("integer", Some((0, (1 << bits) - 1)));
    let signed = |bits: u32| ("integer", Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1)));
    Some(match name.as_str() {
        "String" => ("string", None),
        "bool" => ("boolean", None),
        "f32" | "f64" => ("number", None),
        "Duration" => ("duration", Some((0, i64::MAX.into()))),
        "Vec" if parts(inner?).0 == "String" => ("list", None),
        "usize" => unsigned(32),
        "isize" => signed(32),
        "u8" | "u16" | "u32" | "u64" => unsigned(name[1..].parse().ok()?),
        "i8" | "i16" | "i32" | "i64" => signed(name[1..].parse().ok()?),
        _ => return None,
    })
}
