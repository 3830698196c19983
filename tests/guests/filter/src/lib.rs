//! A filter that does what the header `x-NAME` asks of it, and an error handler.

use wasmboot_sdk::prelude::*;
use wasmboot_sdk::serde_json::json;
use wasmboot_sdk::web::{Chain, Problem, request, response};
use wasmboot_sdk::{Result, context};

struct Filter;

#[bean]
impl Filter {
    #[filter]
    fn filter(chain: Chain) -> Result<()> {
        let name = context::bean_name();
        request::set_header(
            "x-mark",
            &format!("{}>{name}", request::header("x-mark").unwrap_or_default()),
        )?;
        response::set_header("x-early", &name)?;
        let order = request::header(&format!("x-{name}")).unwrap_or_default();
        match order.split_once(' ').unwrap_or((&order, "")) {
            ("deny", _) => {
                return response::set_header("www-authenticate", "Basic").and_then(|()| response::set_status(401));
            }
            ("answer", text) => return response::set_body(text),
            ("fail", text) => return Err(text.into()),
            ("link", link) => response::add_header("link", link)?,
            ("user", user) => request::set_attribute("user", user)?,
            ("target", target) => request::set_target(target)?,
            ("body", body) => request::set_body(body)?,
            _ => {}
        }
        chain.proceed()?;
        response::set_header(
            "x-seen",
            &format!(
                "{}{name}:{};",
                response::header("x-seen").unwrap_or_default(),
                response::status()
            ),
        )?;
        if order == "shout" {
            response::set_body(response::body()?.to_ascii_uppercase())?;
        }
        Ok(())
    }

    #[error_handler]
    fn handle(problem: Problem) -> Result<bool> {
        match request::header("x-errors").as_deref() {
            Some("json") => {
                response::set_status(418)?;
                response::set_json(&json!([
                    problem.status,
                    problem.code,
                    problem.cause.is_some(),
                    problem.error,
                    problem.fields
                ]))?;
            }
            Some("view") => response::set_view("sorry"),
            Some("trap") => panic!("as asked"),
            _ => return Ok(false),
        }
        Ok(true)
    }
}
