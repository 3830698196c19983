//! Runs wit-bindgen on a world, with wasmboot's and WASI's packages supplied.

mod derives;
mod names;
mod traits;

use std::path::{Path, PathBuf};

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::{Error, LitStr, Result};
use wit_bindgen_core::wit_parser::{PackageId, Resolve, WorldId};
use wit_bindgen_core::{Files, WorldGenerator};
use wit_bindgen_rust::{Opts, WithOption};

const SDK: &str = "::wasmboot_sdk";

/// Expands `bindings!()`, `bindings!("world")` or `bindings!(inline = "…")`.
pub fn for_bean(input: TokenStream) -> Result<TokenStream> {
    let (world, inline) = syn::parse::Parser::parse2(arguments, input)?;
    let span = world
        .as_ref()
        .or(inline.as_ref())
        .map_or(Span::call_site(), LitStr::span);
    let fail = |message: String| Error::new(span, message);
    let mut resolve = Resolve::default();
    let (package, files) = match inline {
        Some(text) => (read_text(&mut resolve, &text.value()).map_err(fail)?, Vec::new()),
        None => read_folder(&mut resolve).map_err(fail)?,
    };
    let world = choose_world(&resolve, package, world.map(|name| name.value())).map_err(fail)?;

    let mut options = options(SDK, "");
    // The SDK's `Upload` has the methods that read it.
    if names::interfaces(&resolve, world).any(|(id, _)| resolve.id_of(id).as_deref() == Some(names::WEB_TYPES)) {
        options.with.push((
            names::WEB_TYPES.to_owned(),
            WithOption::Path(format!("{SDK}::__private::web_types")),
        ));
    }
    let (attributes, implementations) = derives::type_attributes(&resolve, world);
    options.additional_type_attributes = attributes;
    options.additional_member_attributes = derives::field_attributes(&resolve, world);
    let (names, also_in_prelude) = names::short_names(&resolve, world);
    let has_exports = !resolve.worlds[world].exports.is_empty();
    let export = has_exports.then(|| quote!(export!(Component);));
    let generated = traits::add_diagnostics(generate(options, &mut resolve, world).map_err(fail)?, "");
    let files = files.iter().map(|file| file.to_string_lossy());
    Ok(quote! {
        /// The bindings of the bean's world, as wit-bindgen lays them out.
        #[allow(unused, clippy::all)]
        mod bindings {
            #generated
            #implementations
            #names

            /// `#[bean]` implements the exports for this, by calling the user's own types.
            pub struct Component;
            #export

            // Cargo builds again when one of these changes.
            #(const _: &[u8] = include_bytes!(#files);)*
        }
        #[allow(unused_imports)]
        use self::bindings::names::{#(#also_in_prelude,)* *};
    })
}

/// Generates the bindings of a world that has only these items, such as `export wasmboot:bean/runner@0.1.0;`.
pub fn for_items(name: &str, items: &str) -> Result<TokenStream> {
    for_items_with(options(SDK, name), name, items)
}

/// Generates the SDK's own bindings. The types that it re-exports are `non_exhaustive`, because a later version of the
/// WIT may extend them.
pub fn for_host(items: &str) -> Result<TokenStream> {
    let mut options = options("crate", "host");
    let public = [
        "wasmboot:data/sql@0.1.0/value",
        "wasmboot:data/transaction@0.1.0/isolation",
        "wasmboot:data/transaction@0.1.0/propagation",
        "wasmboot:data/transaction@0.1.0/status",
    ];
    options.additional_type_attributes = public
        .map(|name| (name.to_owned(), "#[non_exhaustive]".to_owned()))
        .into();
    for_items_with(options, "host", items)
}

fn for_items_with(options: Opts, name: &str, items: &str) -> Result<TokenStream> {
    let mut resolve = Resolve::default();
    let outcome = read_text(
        &mut resolve,
        &format!("package wasmboot:sdk-{name}; world %{name} {{ {items} }}"),
    )
    .and_then(|package| choose_world(&resolve, package, None))
    .and_then(|world| generate(options, &mut resolve, world));
    outcome.map_err(|message| Error::new(Span::call_site(), message))
}

fn arguments(input: syn::parse::ParseStream<'_>) -> Result<(Option<LitStr>, Option<LitStr>)> {
    if input.is_empty() || input.peek(LitStr) {
        return Ok((input.parse()?, None));
    }
    let usage = "write `bindings!()`, `bindings!(\"WORLD\")` or `bindings!(inline = \"WIT\")`";
    let key: syn::Ident = input.parse().map_err(|error| Error::new(error.span(), usage))?;
    if key != "inline" {
        return Err(Error::new(key.span(), usage));
    }
    input.parse::<syn::Token![=]>()?;
    let text = input.parse()?;
    input.parse::<Option<syn::Token![,]>>()?;
    Ok((None, Some(text)))
}

fn options(sdk: &str, suffix: &str) -> Opts {
    Opts {
        runtime_path: Some(format!("{sdk}::__private::wit_bindgen::rt")),
        bitflags_path: Some(format!("{sdk}::__private::wit_bindgen::rt::bitflags")),
        generate_all: true,
        generate_unused_types: true,
        type_section_suffix: Some(suffix.to_owned()),
        ..Opts::default()
    }
}

fn generate(options: Opts, resolve: &mut Resolve, world: WorldId) -> std::result::Result<TokenStream, String> {
    let mut files = Files::default();
    options
        .build()
        .generate(resolve, world, &mut files)
        .map_err(|error| format!("{error:#}"))?;
    let source = files
        .iter()
        .map(|(_, bytes)| String::from_utf8_lossy(bytes))
        .collect::<String>();
    source
        .parse()
        .map_err(|error| format!("wit-bindgen wrote something that is not Rust: {error}"))
}

fn add_builtin_packages(resolve: &mut Resolve, source: &str) -> std::result::Result<(), String> {
    for package in wasmboot_wit::needed_by(source) {
        let pushed = resolve.push_str(&package.name, &package.text);
        pushed.map_err(|error| resolve.render_error(&error))?;
    }
    Ok(())
}

fn with_hint(error: String) -> String {
    wasmboot_wit::advice(&error).map_or(error.clone(), |advice| format!("{error}\n{advice}"))
}

fn read_text(resolve: &mut Resolve, text: &str) -> std::result::Result<PackageId, String> {
    add_builtin_packages(resolve, text)?;
    resolve
        .push_str("inline", text)
        .map_err(|error| with_hint(resolve.render_error(&error)))
}

fn read_folder(resolve: &mut Resolve) -> std::result::Result<(PackageId, Vec<PathBuf>), String> {
    let project = std::env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default();
    let folder = wasmboot_wit::folder_of(Path::new(&project))
        .ok_or("there is no folder `wit` in this crate, or above it in its application; make one beside app.toml")?;
    let unreadable = |error| format!("cannot read {}: {error}", folder.display());
    let files = wasmboot_wit::files_in(&folder).map_err(unreadable)?;
    let texts: std::io::Result<Vec<String>> = files.iter().map(std::fs::read_to_string).collect();
    add_builtin_packages(resolve, &texts.map_err(unreadable)?.join("\n"))?;
    let (package, _) = resolve.push_dir(&folder).map_err(|error| {
        let preamble = format!("failed to parse package: {}: ", folder.display());
        with_hint(
            resolve
                .render_error(&error)
                .replacen(&preamble, "the WIT is not valid: ", 1),
        )
    })?;
    Ok((package, files))
}

fn choose_world(resolve: &Resolve, package: PackageId, named: Option<String>) -> std::result::Result<WorldId, String> {
    let worlds: Vec<&str> = resolve.packages[package].worlds.keys().map(String::as_str).collect();
    let name = match &named {
        Some(name) => name,
        None => {
            wasmboot_wit::world_of(&std::env::var("CARGO_PKG_NAME").unwrap_or_default(), &worlds).map_err(|reason| {
                if worlds.is_empty() {
                    reason
                } else {
                    format!("{reason}; name the world after the crate, or choose one: bindings!(\"WORLD\")")
                }
            })?
        }
    };
    resolve
        .select_world(&[package], Some(name))
        .map_err(|error| format!("{error:#}"))
}
