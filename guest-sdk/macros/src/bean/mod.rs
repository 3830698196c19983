//! `#[bean]`: keeps the user's functions on the user's type, and exports functions that call them.

mod advice;
mod callbacks;
mod function;
mod keys;
mod web;

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::parse::{ParseStream, Parser};
use syn::spanned::Spanned;
use syn::{Error, ImplItem, ItemImpl, Result};

use crate::arguments::{self, kebab};
use crate::metadata::Metadata;
use function::Function;

/// Collects mistakes, so that one build reports them all.
#[derive(Default)]
struct Errors(TokenStream);

impl Errors {
    fn keep<T>(&mut self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.0.extend(error.into_compile_error())).ok()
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
        Err(error) => return error.into_compile_error(),
    };
    let (mut errors, mut metadata) = (Errors::default(), Metadata::default());
    let definition = (|input: ParseStream<'_>| arguments::parse(input, keys::DEFINITION)).parse2(arguments);
    errors
        .keep(definition)
        .iter()
        .flatten()
        .for_each(|(key, value)| metadata.set(key, value));

    let exported = block.trait_.take().map(|(path, _)| path);
    let types = take_types(&mut block, exported.is_some());
    let interface = exported
        .as_ref()
        .and_then(|path| path.segments.iter().nth_back(1))
        .map(|module| kebab(&module.ident));
    let interface = interface.filter(|name| !["bindings", "crate", "super", "self"].contains(&name.as_str()));
    let mut functions = Vec::new();
    for item in &mut block.items {
        if let ImplItem::Fn(item) = item {
            let function = Function::read(item, &block.self_ty, exported.is_some(), &mut errors);
            function.describe(interface.as_deref(), &mut metadata);
            functions.push(function);
        }
    }

    let forwarders = functions
        .iter()
        .filter(|function| function.is_in_wit)
        .map(Function::forwarder);
    let export = exported.map(|path| {
        quote_spanned! {path.span()=>
            impl #path for crate::bindings::Component { #types #(#forwarders)* }
        }
    });
    let callbacks = callbacks::export(&functions, &mut errors);
    let (section, errors) = (metadata.into_section(), errors.0);
    quote!(#errors #block #export #callbacks #section)
}

/// The types of an interface's resources stay with its trait.
fn take_types(block: &mut ItemImpl, has_trait: bool) -> TokenStream {
    let types = block
        .items
        .extract_if(.., |item| has_trait && matches!(item, ImplItem::Type(_)));
    types.map(ToTokens::into_token_stream).collect()
}
