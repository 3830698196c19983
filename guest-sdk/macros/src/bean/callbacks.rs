//! Callbacks, which wasmboot calls although they are not in the bean's WIT, and the exports for them.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, FnArg, Result, Signature};
use wit_bindgen_rust::to_rust_ident;

use super::Errors;
use super::function::Function;
use crate::arguments::kebab;
use crate::bindings;

#[derive(Clone, Copy, PartialEq)]
pub enum Callback {
    Init,
    Destroy,
    Ready,
    Start,
    Stop,
    Runner,
    Listener,
    Filter,
    ErrorHandler,
    Authenticator,
    Health,
    Scheduled,
    Around,
    /// Advice of any kind but `around`.
    Advice,
}

const NAMES: [(&str, Callback); 17] = [
    ("init", Callback::Init),
    ("destroy", Callback::Destroy),
    ("ready", Callback::Ready),
    ("start", Callback::Start),
    ("stop", Callback::Stop),
    ("runner", Callback::Runner),
    ("listen", Callback::Listener),
    ("filter", Callback::Filter),
    ("error_handler", Callback::ErrorHandler),
    ("authenticator", Callback::Authenticator),
    ("health", Callback::Health),
    ("schedule", Callback::Scheduled),
    ("around", Callback::Around),
    ("before", Callback::Advice),
    ("after", Callback::Advice),
    ("after_returning", Callback::Advice),
    ("after_throwing", Callback::Advice),
];

pub fn attributes() -> impl Iterator<Item = &'static str> {
    NAMES.into_iter().map(|(name, _)| name)
}

impl Callback {
    pub fn named(attribute: &str) -> Option<Self> {
        NAMES
            .iter()
            .find(|(name, _)| *name == attribute)
            .map(|(_, callback)| *callback)
    }

    /// Returns its key below `functions`, or `None` if that is the function's own name.
    pub fn standard_name(self) -> Option<&'static str> {
        Some(match self {
            Self::Ready => "wasmboot:bean/singletons#ready",
            Self::Start => "wasmboot:bean/phased#start",
            Self::Stop => "wasmboot:bean/phased#stop",
            Self::Runner => "wasmboot:bean/runner#run",
            Self::Filter => "wasmboot:web/filter#filter",
            Self::ErrorHandler => "wasmboot:web/error-handler#handle",
            Self::Authenticator => "wasmboot:security/authenticator#authenticate",
            Self::Health => "wasmboot:actuator/health#check",
            _ => return None,
        })
    }

    pub fn check(self, signature: &Signature) -> Result<()> {
        if let Some(keyword) = signature.asyncness {
            return Err(Error::new(keyword.span, "a callback cannot be async"));
        }
        let (counts, takes) = match self {
            Self::Runner => (0..=1, "nothing, or `Arguments`"),
            Self::Listener => (0..=2, "nothing, the payload, or the event's name and the payload"),
            Self::Filter => (1..=1, "a `web::Chain`"),
            Self::ErrorHandler => (1..=1, "a `web::Problem`"),
            Self::Authenticator => (1..=1, "`security::Credentials`"),
            Self::Around => (1..=1, "an `&aspect::Call`"),
            Self::Advice => (0..=1, "nothing, or an `&aspect::Call`"),
            _ => (0..=0, "no parameters but `self`"),
        };
        if counts.contains(&parameters(signature).count()) {
            return Ok(());
        }
        let span = parameters(signature)
            .last()
            .map_or(signature.ident.span(), Spanned::span);
        Err(Error::new(span, format!("this callback takes {takes}")))
    }
}

fn parameters(signature: &Signature) -> impl Iterator<Item = &syn::Type> {
    signature.inputs.iter().filter_map(|input| {
        if let FnArg::Typed(input) = input {
            Some(&*input.ty)
        } else {
            None
        }
    })
}

/// Generates a call of a callback with as many of the last arguments as it takes. Its type is `Result<_, String>`.
fn outcome(function: &Function, arguments: &[TokenStream]) -> TokenStream {
    let types: Vec<_> = parameters(&function.signature).collect();
    let given = arguments[arguments.len() - types.len()..].iter().zip(types);
    // A value of the wrong type is then reported at the parameter.
    let given: Vec<_> = given
        .map(|(argument, ty)| quote_spanned!(ty.span()=> { let value: #ty = (#argument); value }))
        .collect();
    let span = match &function.signature.output {
        syn::ReturnType::Type(_, ty) => ty.span(),
        syn::ReturnType::Default => function.signature.ident.span(),
    };
    let call = function.call(&given);
    quote_spanned!(span=> ({ let returned = #call; ::wasmboot_sdk::__private::Outcome::into_outcome(returned) }))
}

pub fn export(owner: &syn::Type, functions: &[Function], errors: &mut Errors) -> TokenStream {
    let all = |callback| {
        functions
            .iter()
            .filter(move |function| function.callback == Some(callback))
    };
    // Several run in the order they were written, until one fails.
    let step = |name: &str, callback| {
        let name = format_ident!("{name}");
        let calls = all(callback).map(|function| outcome(function, &[]));
        quote!(fn #name() -> ::core::result::Result<(), String> { #(let () = #calls?;)* Ok(()) })
    };
    let mut exports = Vec::new();
    for (interface, steps) in [
        (
            "lifecycle",
            &[("init", Callback::Init), ("destroy", Callback::Destroy)][..],
        ),
        ("singletons", &[("ready", Callback::Ready)]),
        ("phased", &[("start", Callback::Start), ("stop", Callback::Stop)]),
    ] {
        if let Some(first) = steps.iter().find_map(|(_, callback)| all(*callback).next()) {
            // A second block would export the interface again. The compiler's error for that has this name in it.
            let names = Vec::from_iter(steps.iter().map(|(name, _)| *name)).join("_and_");
            let span = first.signature.ident.span();
            let rule = format_ident!("keep_each_{names}_in_one_block", span = span);
            exports.push(Ok(
                quote_spanned!(span=> impl #owner { #[allow(dead_code)] fn #rule() {} }),
            ));
            exports.push(standard(
                "bean",
                interface,
                steps.iter().map(|(name, callback)| step(name, *callback)).collect(),
            ));
        }
    }
    for callback in [
        Callback::Runner,
        Callback::Filter,
        Callback::ErrorHandler,
        Callback::Authenticator,
        Callback::Health,
    ] {
        exports.extend(all(callback).next().map(|function| single(callback, function)));
        let second = all(callback).nth(1);
        exports.extend(second.map(|second| {
            Err(Error::new(
                second.signature.ident.span(),
                "a bean has only one function of this kind; let the first one call this",
            ))
        }));
    }
    exports.extend(all(Callback::Listener).map(listener));
    exports.extend(all(Callback::Scheduled).map(scheduled));
    exports.extend(all(Callback::Around).chain(all(Callback::Advice)).map(advice));
    exports.into_iter().filter_map(|export| errors.record(export)).collect()
}

fn single(callback: Callback, function: &Function) -> Result<TokenStream> {
    let sdk = quote!(::wasmboot_sdk::__private);
    match callback {
        Callback::Runner => {
            let run = outcome(
                function,
                &[quote!(#sdk::arguments(given.raw, given.options, given.positional))],
            );
            standard(
                "bean",
                "runner",
                quote! {
                    fn run(given: __export::exports::wasmboot::bean::runner::Arguments) -> ::core::result::Result<u8, String> {
                        #run.map(#sdk::ExitCode::into_code)
                    }
                },
            )
        }
        Callback::Authenticator => {
            let run = outcome(function, &[quote!(credentials)]);
            let host = quote!(__export::exports::wasmboot::security::authenticator);
            let body = quote! {
                fn authenticate(given: #host::Credentials) -> ::core::result::Result<Option<#host::Principal>, String> {
                    use ::wasmboot_sdk::security::{Credentials, Principal};
                    let credentials = match given {
                        #host::Credentials::Password(it) => Credentials::Password { name: it.name, password: it.password },
                        #host::Credentials::Token(token) => Credentials::Token(token),
                        #host::Credentials::Request => Credentials::Request,
                    };
                    let found: Option<Principal> = #run?;
                    Ok(found.map(|it| #host::Principal { claims: #sdk::claims(&it), name: it.name, roles: it.roles }))
                }
            };
            standard("security", "authenticator", body)
        }
        Callback::Health => {
            let run = outcome(function, &[]);
            let body = quote!(fn check() -> ::core::result::Result<Vec<(String, String)>, String> { #run.map(#sdk::Details::into_details) });
            standard("actuator", "health", body)
        }
        Callback::Filter => {
            let run = outcome(function, &[quote!(#sdk::chain())]);
            standard(
                "web",
                "filter",
                quote!(fn filter() -> ::core::result::Result<(), String> { #run }),
            )
        }
        _ => {
            let run = outcome(
                function,
                &[quote!(#sdk::problem(it.status, it.code, it.detail, it.cause, it.error, it.fields))],
            );
            standard(
                "web",
                "error-handler",
                quote! {
                    fn handle(it: __export::exports::wasmboot::web::error_handler::Problem) -> ::core::result::Result<bool, String> { #run }
                },
            )
        }
    }
}

/// Exports a bare function under the listener's name, which receives the payload as JSON.
fn listener(function: &Function) -> Result<TokenStream> {
    let name = kebab(&function.signature.ident);
    let ident = format_ident!("{}", to_rust_ident(&name));
    let run = outcome(
        function,
        &[quote!(event), quote!(::wasmboot_sdk::__private::payload(&payload)?)],
    );
    let item = format!("export %{name}: func(event: string, payload: string) -> result<_, string>;");
    let body = quote!(fn #ident(event: String, payload: String) -> ::core::result::Result<(), String> { #run });
    exported(&format!("on-{name}"), &item, &quote!(Guest), &body)
}

fn scheduled(function: &Function) -> Result<TokenStream> {
    let name = kebab(&function.signature.ident);
    let run = outcome(function, &[]);
    let ident = format_ident!("{}", to_rust_ident(&name));
    let body = quote!(fn #ident() -> ::core::result::Result<(), String> { #run });
    exported(
        &format!("on-{name}"),
        &format!("export %{name}: func() -> result<_, string>;"),
        &quote!(Guest),
        &body,
    )
}

fn advice(function: &Function) -> Result<TokenStream> {
    let name = kebab(&function.signature.ident);
    let run = outcome(function, &[quote!(&call)]);
    let ident = format_ident!("{}", to_rust_ident(&name));
    let (wit, ok, result) = match function.callback {
        Some(Callback::Around) => (
            "option<string>",
            quote!(Option<String>),
            quote!(::wasmboot_sdk::__private::reply(call)),
        ),
        _ => ("_", quote!(()), quote!(())),
    };
    let item = format!(
        "use wasmboot:extension/types@0.1.0.{{call}}; export %{name}: func(call: call) -> result<{wit}, string>;"
    );
    let body = quote! {
        fn #ident(it: __export::Call) -> ::core::result::Result<#ok, String> {
            let call = ::wasmboot_sdk::__private::call([it.bean, it.interface, it.function], it.annotations, it.bean_annotations, it.parameters);
            let () = #run?;
            Ok(#result)
        }
    };
    exported(&format!("on-{name}"), &item, &quote!(Guest), &body)
}

fn standard(package: &str, interface: &str, body: TokenStream) -> Result<TokenStream> {
    let item = format!("export wasmboot:{package}/{interface}@0.1.0;");
    let package = format_ident!("{package}");
    let module = format_ident!("{}", to_rust_ident(interface));
    exported(
        interface,
        &item,
        &quote!(exports::wasmboot::#package::#module::Guest),
        &body,
    )
}

fn exported(world: &str, item: &str, guest: &TokenStream, body: &TokenStream) -> Result<TokenStream> {
    let bindings = bindings::for_items(world, item)?;
    Ok(quote! {
        #[allow(unused, clippy::all)]
        const _: () = {
            mod __export {
                #bindings
                pub struct Component;
                export!(Component);
            }
            impl __export::#guest for __export::Component { #body }
        };
    })
}
