//! One function in a `#[bean]` block: its attributes, and the code that calls it.

use proc_macro2::TokenStream;
use quote::{format_ident, quote, quote_spanned};
use syn::parse::ParseStream;
use syn::spanned::Spanned;
use syn::{Attribute, Error, FnArg, ImplItemFn, LitStr, Result, Signature, Type};

use super::callbacks::Callback;
use super::{Errors, advice, attribute_name, foreign, keys, web};
use crate::arguments::{self, Entries, kebab};
use crate::metadata::{Metadata, string};

pub struct Function {
    pub signature: Signature,
    owner: Type,
    /// Whether it implements a function of the bean's world.
    pub is_in_wit: bool,
    pub callback: Option<Callback>,
    /// Its keys below `functions.NAME`.
    settings: Entries,
    /// The keys that its attributes set on the whole bean.
    definition: Entries,
    conditions: Vec<Attribute>,
}

impl Function {
    /// Reads the SDK's attributes, and removes them from the item.
    pub fn read(item: &mut ImplItemFn, owner: &Type, is_in_trait: bool, errors: &mut Errors) -> Self {
        let web = web::take_settings(item, errors);
        let (advised, settings) = advice::take_settings(item, errors);
        let mut function = Self {
            signature: item.sig.clone(),
            owner: owner.clone(),
            is_in_wit: is_in_trait,
            callback: None,
            settings,
            definition: Entries::new(),
            conditions: item
                .attrs
                .iter()
                .filter(|attribute| attribute.path().is_ident("cfg"))
                .cloned()
                .collect(),
        };
        item.attrs
            .retain(|attribute| errors.record(function.take(attribute, is_in_trait)) == Some(false));
        foreign::refuse_on_function(item, errors);
        function.signature = item.sig.clone();
        if let Some((attribute, settings)) = web {
            let message = "a route needs a function of the bean's WIT, in `impl INTERFACE::Guest for …`";
            if !function.is_in_wit {
                errors.push(Error::new_spanned(attribute, message));
            }
            function.settings.extend(settings);
        }
        errors.record(function.check_receiver());
        errors.record(function.check_conditions());
        if let Some(attribute) = advised {
            errors.record(function.check_advised(&attribute));
        }
        if is_in_trait {
            item.vis = syn::parse_quote!(pub(crate));
        }
        let is_exported = function.is_in_wit || function.callback.is_some();
        if is_exported && !item.attrs.iter().any(|attribute| attribute.path().is_ident("inline")) {
            // Without inlining, a backtrace shows the function's name.
            item.attrs.push(syn::parse_quote!(#[inline(never)]));
        }
        function
    }

    /// Reads a callback's attribute. Returns `false` for any other attribute.
    fn take(&mut self, attribute: &Attribute, is_in_trait: bool) -> Result<bool> {
        let name = attribute_name(attribute);
        let callback = match Callback::named(&name) {
            Some(Callback::Listener) => {
                self.settings.extend(attribute.parse_args_with(listen)?);
                if is_in_trait {
                    return Ok(true);
                }
                self.settings.push(("listen.json".to_owned(), "true".to_owned()));
                Callback::Listener
            }
            Some(Callback::Scheduled) => {
                self.settings.extend(attribute.parse_args_with(advice::schedule)?);
                if is_in_trait {
                    return Ok(true);
                }
                Callback::Scheduled
            }
            Some(callback @ (Callback::Around | Callback::Advice)) => {
                self.settings
                    .push((name.replace('_', "-"), attribute.parse_args_with(advice::pointcut)?));
                callback
            }
            Some(callback) => callback,
            None => return Ok(false),
        };
        self.is_in_wit = false;
        match callback {
            Callback::Listener | Callback::Scheduled | Callback::Around | Callback::Advice => {}
            Callback::Filter if !matches!(attribute.meta, syn::Meta::Path(_)) => {
                let entries =
                    attribute.parse_args_with(|input: ParseStream<'_>| arguments::parse(input, keys::FILTER))?;
                self.definition
                    .extend(entries.into_iter().map(|(key, value)| (format!("filter.{key}"), value)));
            }
            _ if matches!(attribute.meta, syn::Meta::Path(_)) => {}
            _ => return Err(Error::new_spanned(attribute, format!("#[{name}] takes no arguments"))),
        }
        if self.callback.is_some() {
            return Err(Error::new_spanned(
                attribute,
                "a function can be one callback only; let a second one call it",
            ));
        }
        callback.check(&self.signature)?;
        self.callback = Some(callback);
        Ok(true)
    }

    /// The host applies advice, so it works only on functions that the host calls through its interceptors.
    fn check_advised(&self, attribute: &Attribute) -> Result<()> {
        let message = match self.callback {
            Some(Callback::Init | Callback::Destroy) => {
                "`init` and `destroy` take no advice; use #[ready], or `transaction::run` in the function"
            }
            None if !self.is_in_wit => {
                "this needs a function that wasmboot calls: one of the bean's WIT, or a callback; a call within the bean is never advised"
            }
            _ => return Ok(()),
        };
        Err(Error::new_spanned(attribute, message))
    }

    /// Returns whether it takes `&mut self`, or `None` if it has no `self`.
    fn borrows_mutably(&self) -> Option<bool> {
        let receiver = self.signature.receiver()?;
        Some(matches!(receiver.kind, syn::ReceiverKind::Reference(_, _, Some(_))))
    }

    /// A block's callbacks are exported together, so one cannot have a `#[cfg]` of its own.
    fn check_conditions(&self) -> Result<()> {
        let message =
            "a callback cannot be left out alone; move it to a `#[bean] impl` of its own, and put #[cfg] on that";
        let condition = self.conditions.first().filter(|_| self.callback.is_some());
        condition.map_or(Ok(()), |condition| Err(Error::new_spanned(condition, message)))
    }

    fn check_receiver(&mut self) -> Result<()> {
        let Some(receiver) = self
            .signature
            .receiver()
            .filter(|_| self.is_in_wit || self.callback.is_some())
        else {
            return Ok(());
        };
        let message = match receiver.kind {
            syn::ReceiverKind::Reference(_, _, Some(_)) if self.signature.asyncness.is_some() => {
                "other calls run while this one waits, so it can only take `&self`; keep what changes in a Cell or a RefCell"
            }
            syn::ReceiverKind::Reference(..) => return Ok(()),
            _ => "the bean's state outlives the call, so take `&self` or `&mut self`",
        };
        Err(Error::new_spanned(receiver, message))
    }

    /// Adds its keys to the block's metadata. For a function with a `#[cfg]`, it instead returns a separate section
    /// with the same condition.
    pub fn describe(&self, interface: Option<&str>, block_metadata: &mut Metadata) -> Option<TokenStream> {
        let mut own = Metadata::default();
        let metadata = if self.conditions.is_empty() {
            block_metadata
        } else {
            &mut own
        };
        let name = kebab(&self.signature.ident);
        let in_wit = interface
            .filter(|_| self.is_in_wit)
            .map(|interface| format!("{interface}#{name}"));
        let key = string(
            self.callback
                .and_then(Callback::standard_name)
                .or(in_wit.as_deref())
                .unwrap_or(&name),
        );
        for (subkey, value) in &self.settings {
            metadata.set(&format!("functions.{key}.{subkey}"), value);
        }
        for (key, value) in &self.definition {
            metadata.set(key, value);
        }
        let conditions = &self.conditions;
        let section = own.into_section();
        (!section.is_empty()).then(|| quote!(#(#conditions)* #section))
    }

    /// Returns an expression that calls it, on the bean's state if it has `self`.
    pub fn call(&self, arguments: &[TokenStream]) -> TokenStream {
        let owner = &self.owner;
        let name = &self.signature.ident;
        let state = quote_spanned!(owner.span()=> ::wasmboot_sdk::__private::state::<#owner>());
        let receiver = match (
            self.signature.receiver().map(|receiver| &receiver.kind),
            self.borrows_mutably(),
        ) {
            (None, _) => None,
            (Some(syn::ReceiverKind::Reference(..)), Some(true)) => Some(quote!(&mut #state.borrow_mut(),)),
            (Some(syn::ReceiverKind::Reference(..)), _) => Some(quote!(&#state.borrow(),)),
            // `check_receiver` has reported this receiver.
            _ => Some(quote!(::wasmboot_sdk::__private::unreachable(),)),
        };
        let wait = self.signature.asyncness.map(|_| quote!(.await));
        let body = quote!(::wasmboot_sdk::__private::enter(); <#owner>::#name(#receiver #(#arguments),*) #wait);
        // With this span on the braces, a function that the WIT lacks is reported at its name.
        quote_spanned!(name.span()=> { #body })
    }

    /// Returns the trait's function, which forwards to the user's. It reuses the user's tokens, so that a wrong type is
    /// reported where it was written.
    pub fn forwarder(&self) -> TokenStream {
        let mut signature = self.signature.clone();
        signature.inputs = signature
            .inputs
            .into_iter()
            .filter(|input| matches!(input, FnArg::Typed(_)))
            .collect();
        let mut names = Vec::new();
        for (at, input) in signature.inputs.iter_mut().enumerate() {
            if let FnArg::Typed(input) = input {
                let name = format_ident!("argument{at}", span = input.pat.span());
                *input.pat = syn::parse_quote!(#name);
                names.push(quote!(#name));
            }
        }
        let call = self.call(&names);
        let conditions = &self.conditions;
        quote!(#(#conditions)* #[allow(clippy::await_holding_refcell_ref)] #signature #call)
    }
}

fn listen(input: ParseStream<'_>) -> Result<Entries> {
    let usage = |error: Error| Error::new(error.span(), "name the event first: #[listen(\"order-placed\")]");
    let event: LitStr = input.parse().map_err(usage)?;
    let entries = [("event".to_owned(), string(&event.value()))]
        .into_iter()
        .chain(arguments::parse_rest(input, keys::LISTEN)?);
    Ok(entries.map(|(key, value)| (format!("listen.{key}"), value)).collect())
}
