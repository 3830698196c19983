//! The macros of `wasmboot-sdk`, which documents them.

mod arguments;
mod bean;
mod bindings;
mod metadata;
mod settings;

use proc_macro::TokenStream;

fn expanded(outcome: syn::Result<proc_macro2::TokenStream>) -> TokenStream {
    outcome.unwrap_or_else(syn::Error::into_compile_error).into()
}

/// Generates the bindings of the bean's WIT world.
#[proc_macro]
pub fn bindings(input: TokenStream) -> TokenStream {
    expanded(bindings::for_bean(input.into()))
}

/// Makes an `impl` block part of the bean.
#[proc_macro_attribute]
pub fn bean(arguments: TokenStream, item: TokenStream) -> TokenStream {
    bean::expand(arguments.into(), item.into()).into()
}

/// Binds a struct from the bean's configuration.
#[proc_macro_derive(Settings, attributes(setting))]
pub fn derive_settings(input: TokenStream) -> TokenStream {
    expanded(syn::parse(input).and_then(|input| settings::derive(&input)))
}

/// The SDK's own bindings to the host.
#[doc(hidden)]
#[proc_macro]
pub fn host_bindings(input: TokenStream) -> TokenStream {
    expanded(syn::parse::<syn::LitStr>(input).and_then(|items| bindings::for_host(&items.value())))
}
