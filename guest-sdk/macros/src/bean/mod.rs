//! `#[bean]`: keeps the user's functions on the user's type, and exports functions that call them.

mod advice;
mod callbacks;
mod foreign;
mod function;
mod keys;
mod web;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::parse::{ParseStream, Parser};
use syn::spanned::Spanned;
use syn::{Attribute, Error, ImplItem, ItemImpl, PatType, Result};

use crate::arguments::{self, kebab};
use crate::metadata::Metadata;
use function::Function;

/// Collects errors, so that one build reports them all.
#[derive(Default)]
struct Errors(TokenStream);

impl Errors {
    fn push(&mut self, error: Error) {
        self.0.extend(error.into_compile_error());
    }

    /// Returns the value, or records the error.
    fn record<T>(&mut self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.push(error)).ok()
    }
}

/// Returns the empty string for an attribute with a path, which is never the SDK's.
fn attribute_name(attribute: &Attribute) -> String {
    let name = attribute.path().get_ident();
    name.map(ToString::to_string).unwrap_or_default()
}

/// Returns the name as the WIT spells it, or the empty string for a pattern.
fn parameter_name(parameter: &PatType) -> String {
    match &*parameter.pat {
        syn::Pat::Ident(name) => kebab(&name.ident),
        _ => String::new(),
    }
}

pub fn expand(arguments: TokenStream, item: TokenStream) -> TokenStream {
    let mut block = match syn::parse2::<syn::Item>(item.clone()) {
        Ok(syn::Item::Impl(block)) if block.generics.params.is_empty() => block,
        Ok(_) => {
            let message =
                "#[bean] belongs on an `impl` block that is not generic, such as `impl hello::Guest for Hello`";
            let error = Error::new(proc_macro2::Span::call_site(), message).into_compile_error();
            return quote!(#error #item);
        }
        Err(error) if item.to_string().replace(' ', "").contains("#[async]") => {
            return Error::new(error.span(), foreign::ASYNC).into_compile_error();
        }
        Err(error) => return error.into_compile_error(),
    };
    let mut errors = Errors::default();
    let mut metadata = Metadata::default();
    let definition = (|input: ParseStream<'_>| arguments::parse(input, keys::DEFINITION)).parse2(arguments);
    for (key, value) in errors.record(definition).iter().flatten() {
        metadata.set(key, value);
    }
    web::share_rules(&mut block, &mut errors);
    foreign::refuse_on_block(&mut block.attrs, &mut errors);

    let exported = block.trait_.take().map(|(path, _)| path);
    let types = take_types(&mut block, exported.is_some());
    let interface = exported
        .as_ref()
        .and_then(|path| path.segments.iter().nth_back(1))
        .map(|module| kebab(&module.ident));
    let interface = interface.filter(|name| !["bindings", "crate", "super", "self"].contains(&name.as_str()));
    let mut functions = Vec::new();
    let mut conditional = TokenStream::new();
    for item in &mut block.items {
        if let ImplItem::Fn(item) = item {
            let function = Function::read(item, &block.self_ty, exported.is_some(), &mut errors);
            conditional.extend(function.describe(interface.as_deref(), &mut metadata));
            functions.push(function);
        }
    }

    let forwarders = functions
        .iter()
        .filter(|function| function.is_in_wit)
        .map(Function::forwarder);
    let export = exported.map(|path| {
        let check = check_exported(&path);
        quote_spanned! {path.span()=>
            #check
            impl #path for crate::bindings::Component { #types #(#forwarders)* }
        }
    });
    let callbacks = callbacks::export(&block.self_ty, &functions, &mut errors);
    let section = metadata.into_section();
    let errors = errors.0;
    quote!(#errors #block #export #callbacks #section #conditional)
}

/// Generates an error for a block that implements an import. Only `bindings!` knows the world, so its macro decides
/// whether the error applies.
fn check_exported(guest: &syn::Path) -> Option<TokenStream> {
    let module = &guest.segments.iter().nth_back(1)?.ident;
    let message = format!(
        "the bean's world imports `{0}`, which is for calling another bean; to provide it, write `export {0};` there",
        kebab(module)
    );
    let error = Error::new_spanned(guest, message).into_compile_error();
    Some(quote!(crate::bindings::if_only_imported! { #module #error }))
}

/// The types of an interface's resources stay with its trait.
fn take_types(block: &mut ItemImpl, has_trait: bool) -> TokenStream {
    let types = block
        .items
        .extract_if(.., |item| has_trait && matches!(item, ImplItem::Type(_)));
    types.map(ToTokens::into_token_stream).collect()
}
