//! `/actuator/tenants`.

mod description;

use std::io::Write;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::BodyExt;
use serde_json::Value;

pub(super) use description::measure;

use super::contents::{Contents, too_large};
use super::tenant::Tenant;
use super::{Tenants, check_name};
use wasmboot_actuator::{Endpoint, refusal, respond};
use wasmboot_config::diagnostics::{Problem, Problems, nearest};
use wasmboot_config::files::unwritable;
use wasmboot_config::tenancy::run_blocking;
use wasmboot_core::context::lock;
use wasmboot_core::logging;
use wasmboot_web::Body;

const USUAL_LINES: usize = 200;

enum Change {
    Deploy(Contents),
    RollBack(Option<u32>),
    Remove { with_data: bool },
}

fn ok(value: &Value) -> Response<Bytes> {
    respond(StatusCode::OK, "application/json", value.to_string())
}

/// A parameter of the query, if it is there. The error says that it is wrong.
fn parameter<T: std::str::FromStr>(head: &Parts, name: &str) -> Result<Option<T>, String> {
    let mut pairs = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let text = pairs.find(|(key, _)| key == name).map(|(_, text)| text);
    text.map(|text| text.parse().map_err(|_| format!("`{name}` cannot be `{text}`.")))
        .transpose()
}

fn unfit(status: StatusCode, problem: Problem) -> Response<Bytes> {
    refusal(
        status,
        Problems::from(problem).render(&Default::default(), false).trim_end(),
    )
}

#[async_trait]
impl Endpoint for Tenants {
    fn name(&self) -> &'static str {
        "tenants"
    }

    fn path_variable(&self) -> Option<&'static str> {
        Some("name")
    }

    async fn answer(self: Arc<Self>, head: &Parts, body: Body, path: &str) -> Response<Bytes> {
        let (name, rest) = path.split_once('/').unwrap_or((path, ""));
        let reads = [Method::GET, Method::HEAD].contains(&head.method);
        if name.is_empty() && reads {
            return ok(&run_blocking(move || description::of_all(&self)).await);
        }
        if let Err(problem) = check_name(name) {
            return unfit(StatusCode::BAD_REQUEST, problem);
        }
        if self.host.get().is_none() {
            return refusal(StatusCode::SERVICE_UNAVAILABLE, "The host has not started.");
        }
        if head.method == Method::PUT && rest.is_empty() {
            return match self.receive(name, body).await {
                Ok(contents) => self.change(self.find_or_add(name), Change::Deploy(contents)).await,
                Err(problem) if problem.code == "too-large" => unfit(StatusCode::PAYLOAD_TOO_LARGE, problem),
                Err(problem) => unfit(StatusCode::UNPROCESSABLE_ENTITY, problem),
            };
        }
        // A first version that has failed may have left data.
        let has_data = |tenant: &Tenant| tenant.account.databases().exists() || tenant.account.files().exists();
        let Some(tenant) = self
            .find(name)
            .filter(|tenant| description::is_known(tenant) || has_data(tenant))
        else {
            let all = self.every();
            let near = nearest(
                name,
                all.iter().filter(|tenant| tenant.exists()).map(|tenant| tenant.name()),
            );
            let hint = near.map(|near| format!(" Did you mean `{near}`?")).unwrap_or_default();
            return refusal(StatusCode::NOT_FOUND, &format!("There is no tenant `{name}`.{hint}"));
        };
        let answered = async {
            Ok::<_, String>(match (&head.method, rest) {
                (_, "") if reads => ok(&description::in_full(&tenant)),
                (_, "logs") if reads => {
                    let lines = parameter(head, "lines")?.unwrap_or(USUAL_LINES);
                    let text = run_blocking(move || logging::tail(&tenant.account, lines)).await;
                    respond(StatusCode::OK, "text/plain; charset=utf-8", text)
                }
                _ if reads => ask_its_own(&tenant, head, rest).await,
                (&Method::POST, "rollback") => self.change(tenant, Change::RollBack(parameter(head, "version")?)).await,
                (&Method::DELETE, "") => {
                    let with_data = parameter(head, "data")?.unwrap_or(false);
                    self.change(tenant, Change::Remove { with_data }).await
                }
                _ => wrong_method(rest),
            })
        };
        answered
            .await
            .unwrap_or_else(|reason| refusal(StatusCode::BAD_REQUEST, &reason))
    }
}

fn wrong_method(path: &str) -> Response<Bytes> {
    let allowed = match path {
        "" => "GET, HEAD, PUT, DELETE",
        "rollback" => "POST",
        _ => "GET, HEAD",
    };
    let mut response = refusal(StatusCode::METHOD_NOT_ALLOWED, &format!("This path takes {allowed}."));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}

/// The tenant's own health, metrics and schedules.
async fn ask_its_own(tenant: &Tenant, head: &Parts, path: &str) -> Response<Bytes> {
    let run = lock(&tenant.state).run.clone();
    let Some((tenancy, actuator)) = run.and_then(|run| {
        Some((
            run.lodging.tenancy.clone(),
            run.service::<wasmboot_actuator::Actuator>()?,
        ))
    }) else {
        return refusal(
            StatusCode::CONFLICT,
            "The tenant is not live. A request to it wakes it.",
        );
    };
    let (mut head, path) = (
        head.clone(),
        percent_encoding::utf8_percent_encode(path, percent_encoding::CONTROLS),
    );
    let Ok(uri) = format!("/actuator/{path}?{}", head.uri.query().unwrap_or_default()).parse() else {
        return refusal(StatusCode::NOT_FOUND, "There is nothing at this path.");
    };
    head.uri = uri;
    let asking = tokio::spawn(tenancy.run(async move { actuator.answer(&head, Body::default(), "").await }));
    asking
        .await
        .unwrap_or_else(|_| refusal(StatusCode::SERVICE_UNAVAILABLE, "The tenant gave no answer."))
}

impl Tenants {
    async fn receive(&self, name: &str, mut body: Body) -> Result<Contents, Problem> {
        const SHOWN: &str = "the upload";
        let most = self
            .settings
            .special
            .get(name)
            .unwrap_or(&self.settings.usual)
            .bounds
            .version_size;
        let (_copy, mut bytes) = (self.copies.acquire().await, Vec::new());
        while let Some(frame) = body.frame().await {
            let broken =
                |error| Problem::error("damaged-package", format!("{SHOWN} broke off: {error}")).fix("send it again");
            bytes.extend(frame.map_err(broken)?.into_data().unwrap_or_default());
            if bytes.len() as u64 > most {
                return Err(too_large(SHOWN, most));
            }
        }
        let data = self.data.clone();
        run_blocking(move || {
            let folder = tempfile::Builder::new()
                .prefix(".upload")
                .tempdir_in(&data)
                .map_err(|error| unwritable(&data, &error))?;
            let path = folder.path().join("upload");
            std::fs::File::create(&path)
                .and_then(|mut file| file.write_all(&bytes))
                .map_err(|error| unwritable(&data, &error))?;
            drop(bytes);
            let plain = |problem: Problem| {
                let renamed = Problem::error(
                    problem.code,
                    problem.message.replace(&*path.to_string_lossy(), "that was sent"),
                );
                problem.fix.iter().fold(renamed, Problem::fix)
            };
            Contents::of_package(&path, SHOWN, most).map_err(plain)
        })
        .await
    }

    /// It goes on to its end if the client hangs up.
    async fn change(&self, tenant: Arc<Tenant>, change: Change) -> Response<Bytes> {
        let changing = self.launch(async move |tenants| {
            let _changing = tenant.changing.lock().await;
            match change {
                Change::Deploy(contents) => {
                    let deployed = tenant.deploy(&tenants, contents).await;
                    deployed
                        .map(drop)
                        .inspect_err(|report| tenant.note_failure(report.clone()))
                }
                Change::RollBack(to) => tenant.roll_back(&tenants, to).await.map(drop),
                Change::Remove { with_data } => tenant.remove(&tenants, with_data).await,
            }?;
            drop(_changing);
            Ok::<_, String>(description::in_full(&tenant))
        });
        match futures_util::future::OptionFuture::from(changing).await {
            Some(Ok(Ok(description))) => ok(&description),
            Some(Ok(Err(report))) => refusal(StatusCode::UNPROCESSABLE_ENTITY, &report),
            _ => refusal(StatusCode::SERVICE_UNAVAILABLE, "The host is closing."),
        }
    }
}
