//! The component's metadata section, in the schema of `[beans.NAME]`.

use proc_macro2::{Literal, TokenStream};
use quote::quote;

/// The linker joins the pieces of a section in any order. So each line is a whole dotted key, and
/// none opens a table.
#[derive(Default)]
pub struct Metadata(String);

impl Metadata {
    /// `value` is TOML.
    pub fn set(&mut self, key: &str, value: &str) {
        self.0 += &format!("{key} = {value}\n");
    }

    pub fn into_section(self) -> TokenStream {
        let length = self.0.len();
        let bytes = Literal::byte_string(self.0.as_bytes());
        match length {
            0 => TokenStream::new(),
            _ => quote! {
                const _: () = {
                    #[cfg_attr(target_family = "wasm", unsafe(link_section = "wasmboot"))]
                    #[used]
                    static METADATA: [u8; #length] = *#bytes;
                };
            },
        }
    }
}

/// Returns a TOML string, in which `${…}` is a placeholder.
pub fn string(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() => format!("\\u{:04X}", u32::from(c)),
        _ => c.to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

/// Returns the first paragraph of a doc comment, as a TOML string without placeholders.
pub fn summary(attributes: &[syn::Attribute]) -> Option<String> {
    let lines = attributes
        .iter()
        .filter(|attribute| attribute.path().is_ident("doc"))
        .filter_map(|attribute| match &attribute.meta.require_name_value().ok()?.value {
            syn::Expr::Lit(syn::ExprLit {
                lit: syn::Lit::Str(line),
                ..
            }) => Some(line.value().trim().to_owned()),
            _ => None,
        });
    let lines: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    (!lines.is_empty()).then(|| string(&lines.join(" ").replace("${", "\\${")))
}
