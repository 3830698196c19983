//! The server's traits, and the library in a Rust test.

use std::sync::Arc;

use http::{Request, Response, request, response};

use wasmboot::web::{Body, Handler, HandlerAdapter, HandlerMapping, ServerCustomizer, View, ViewResolver};
use wasmboot::{BoxError, async_trait};

use super::controller;
use crate::support::block_on;

crate::trials![an_embedder_adds_handlers_views_and_headers];

struct CustomWeb;

impl HandlerMapping for CustomWeb {
    fn handler(&self, request: &request::Parts) -> Option<Handler> {
        match request.uri.path().strip_prefix("/hello/own-")? {
            "orphan" => Some(Arc::new(())),
            name => Some(Arc::new(name.to_owned())),
        }
    }
}

#[async_trait]
impl HandlerAdapter for CustomWeb {
    fn supports(&self, handler: &Handler) -> bool {
        handler.is::<String>()
    }

    async fn handle(&self, handler: Handler, request: Request<Body>) -> Result<Response<Body>, BoxError> {
        let text = format!(
            "{} {}",
            request.method(),
            handler.downcast_ref::<String>().ok_or("not a name")?
        );
        Ok(Response::new(Body::full(
            [text.as_bytes(), &request.into_body().into_bytes().await?].concat(),
        )))
    }
}

impl ViewResolver for CustomWeb {
    fn render(&self, view: &View<'_>) -> Result<Option<String>, BoxError> {
        Ok((view.name() == "own").then(|| format!("{} in {}", view.model()["age"], view.locale())))
    }
}

impl ServerCustomizer for CustomWeb {
    fn socket(&self, socket: &tokio::net::TcpSocket) -> std::io::Result<()> {
        socket.set_keepalive(true)
    }

    fn response(&self, response: &mut response::Parts) {
        response
            .headers
            .insert("x-frame-options", http::HeaderValue::from_static("DENY"));
    }
}

fn an_embedder_adds_handlers_views_and_headers() {
    let app = controller("functions.page.view = 'own'\n[beans.tally]\nsource = 'tally.wasm'");
    app.write("templates/other.html", "a template");
    block_on(async {
        let builder = app.builder().for_test().stub("tally", [("next", "41")]);
        let application = builder
            .handler_mapping(CustomWeb)
            .handler_adapter(CustomWeb)
            .view_resolver(CustomWeb)
            .server_customizer(CustomWeb)
            .start()
            .await
            .unwrap();
        for (path, status, body) in [
            ("/hello/own-ada", 200, "GET ada"),
            ("/hello/ada", 200, "Hello, ada!"),
            ("/hello/own-orphan", 500, "{"),
            ("/page", 200, "36 in en"),
            ("/page?view=other", 200, "a template"),
            ("/count", 200, "41"),
        ] {
            let response = application.request(Request::get(path).body("").unwrap()).await.unwrap();
            assert!(
                response.status() == status && response.body().starts_with(body.as_bytes()),
                "{path}: {response:?}"
            );
            assert_eq!(response.headers()["x-frame-options"], "DENY");
        }
        application.close().await;
    });
}
