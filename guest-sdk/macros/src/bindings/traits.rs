//! Improves the compiler's error for an export that nothing implements.

use proc_macro2::{Group, TokenStream, TokenTree};
use quote::quote;

/// Adds the diagnostic to each `pub trait Guest`. `module` is the name of the enclosing module, followed by `::`.
pub fn add_diagnostics(items: TokenStream, module: &str) -> TokenStream {
    let tokens: Vec<TokenTree> = items.into_iter().collect();
    let is = |at: usize, word: &str| matches!(tokens.get(at), Some(TokenTree::Ident(ident)) if ident == word);
    let each = tokens.iter().enumerate().map(|(at, token)| match token {
        TokenTree::Group(body) if at >= 2 && is(at - 2, "mod") => {
            let inner = add_diagnostics(body.stream(), &format!("{}::", tokens[at - 1]));
            TokenTree::from(Group::new(body.delimiter(), inner)).into()
        }
        _ if is(at, "pub") && is(at + 1, "trait") && is(at + 2, "Guest") => {
            let message = format!("the bean's world has an export, and no #[bean] block implements `{module}Guest`");
            let note = format!("write `#[bean] impl {module}Guest for YourType {{{{ … }}}}`");
            quote!(#[diagnostic::on_unimplemented(message = #message, label = "its world is read here", note = #note)] #token)
        }
        _ => token.clone().into(),
    });
    TokenStream::from_iter(each)
}
