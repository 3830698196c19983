//! `/actuator/tenants`: shows tenants, and deploys, rolls back and removes them.

mod description;

use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::BodyExt;
use serde_json::Value;
use wasmboot_actuator::{Actuator, Endpoint, problem_response, respond};
use wasmboot_config::diagnostics::{Problem, Problems, Secrets, nearest};
use wasmboot_config::files::unwritable;
use wasmboot_core::logging;
use wasmboot_web::Body;

pub(crate) use description::read_metrics;

use crate::contents::{Contents, too_large};
use crate::error::LoggedError;
use crate::tenant::Tenant;
use crate::{Tenants, check_name, run_blocking};

const DEFAULT_LOG_LINES: usize = 200;
/// What messages call a package that was sent.
const UPLOAD: &str = "the upload";

enum Change {
    Deploy(Contents),
    RollBack(Option<u32>),
    Remove { with_data: bool },
}

#[derive(Debug, thiserror::Error)]
#[error("`{name}` cannot be `{value}`.")]
struct InvalidParameter {
    name: &'static str,
    value: String,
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
        if name.is_empty() && is_read(head) {
            return json_response(&run_blocking(move || description::summaries(&self)).await);
        }
        if let Err(problem) = check_name(name) {
            return report_response(StatusCode::BAD_REQUEST, problem);
        }
        if self.host.get().is_none() {
            return problem_response(StatusCode::SERVICE_UNAVAILABLE, "The host has not started.");
        }
        if head.method == Method::PUT && rest.is_empty() {
            return match self.receive_package(name, body).await {
                Ok(contents) => self.apply(self.find_or_add(name), Change::Deploy(contents)).await,
                Err(problem) if problem.code == "too-large" => report_response(StatusCode::PAYLOAD_TOO_LARGE, problem),
                Err(problem) => report_response(StatusCode::UNPROCESSABLE_ENTITY, problem),
            };
        }
        // A first version that has failed may have left data.
        let has_data = |tenant: &Tenant| tenant.account.databases().exists() || tenant.account.files().exists();
        let found = self.find(name);
        let Some(tenant) = found.filter(|tenant| description::is_known(tenant) || has_data(tenant)) else {
            return self.unknown_tenant(name);
        };
        let response = self.answer_for(tenant, head, rest).await;
        response.unwrap_or_else(|error| problem_response(StatusCode::BAD_REQUEST, &error.to_string()))
    }
}

impl Tenants {
    async fn answer_for(
        &self,
        tenant: Arc<Tenant>,
        head: &Parts,
        path: &str,
    ) -> Result<Response<Bytes>, InvalidParameter> {
        Ok(match (&head.method, path) {
            (_, "") if is_read(head) => json_response(&description::details(&tenant)),
            (_, "logs") if is_read(head) => {
                let lines = query_parameter(head, "lines")?.unwrap_or(DEFAULT_LOG_LINES);
                let text = run_blocking(move || logging::tail(&tenant.account, lines)).await;
                respond(StatusCode::OK, "text/plain; charset=utf-8", text)
            }
            _ if is_read(head) => forward_to_actuator(&tenant, head, path).await,
            (&Method::POST, "rollback") => {
                let target = query_parameter(head, "version")?;
                self.apply(tenant, Change::RollBack(target)).await
            }
            (&Method::DELETE, "") => {
                let with_data = query_parameter(head, "data")?.unwrap_or(false);
                self.apply(tenant, Change::Remove { with_data }).await
            }
            _ => method_not_allowed(path),
        })
    }

    fn unknown_tenant(&self, name: &str) -> Response<Bytes> {
        let all = self.all();
        let names = all.iter().filter(|tenant| tenant.exists()).map(|tenant| tenant.name());
        let hint = nearest(name, names).map_or(String::new(), |similar| format!(" Did you mean `{similar}`?"));
        problem_response(StatusCode::NOT_FOUND, &format!("There is no tenant `{name}`.{hint}"))
    }

    async fn receive_package(&self, name: &str, mut body: Body) -> Result<Contents, Problem> {
        let max_bytes = self.settings.entitlements_of(name).limits.version_size;
        let _permit = self.copy_permits.acquire().await;
        let mut bytes = Vec::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| {
                Problem::error("damaged-package", format!("{UPLOAD} broke off: {error}")).fix("send it again")
            })?;
            bytes.extend(frame.into_data().unwrap_or_default());
            if bytes.len() as u64 > max_bytes {
                return Err(too_large(UPLOAD, max_bytes));
            }
        }
        let data_folder = self.data_folder.clone();
        run_blocking(move || read_upload(bytes, &data_folder, max_bytes)).await
    }

    /// The change is completed even if the client hangs up.
    async fn apply(&self, tenant: Arc<Tenant>, change: Change) -> Response<Bytes> {
        let applying = self.spawn(async move |tenants| {
            let transition = tenant.transition_lock.lock().await;
            match change {
                Change::Deploy(contents) => {
                    let deployed = tenant.deploy(&tenants, contents).await;
                    deployed.inspect_err(|error| tenant.record_failed_deployment(error.clone()))?;
                }
                Change::RollBack(target) => tenant.roll_back(&tenants, target).await?,
                Change::Remove { with_data } => tenant.remove(&tenants, with_data).await?,
            }
            drop(transition);
            Ok::<_, LoggedError>(description::details(&tenant))
        });
        match futures_util::future::OptionFuture::from(applying).await {
            Some(Ok(Ok(details))) => json_response(&details),
            Some(Ok(Err(error))) => problem_response(StatusCode::UNPROCESSABLE_ENTITY, &error.to_string()),
            _ => problem_response(StatusCode::SERVICE_UNAVAILABLE, "The host is closing."),
        }
    }
}

/// Packages are read from files, so the upload goes through a temporary one, whose path no message may show.
fn read_upload(bytes: Vec<u8>, data_folder: &Path, max_bytes: u64) -> Result<Contents, Problem> {
    let failed = |error| unwritable(data_folder, &error);
    let folder = tempfile::Builder::new().prefix(".upload").tempdir_in(data_folder);
    let folder = folder.map_err(failed)?;
    let path = folder.path().join("upload");
    std::fs::write(&path, bytes).map_err(failed)?;
    Contents::from_package(&path, UPLOAD, max_bytes).map_err(|problem| {
        let message = problem.message.replace(&*path.to_string_lossy(), "that was sent");
        let reworded = Problem::error(problem.code, message);
        match &problem.fix {
            Some(fix) => reworded.fix(fix),
            None => reworded,
        }
    })
}

/// Asks the tenant's own actuator, for its health, metrics and schedules.
async fn forward_to_actuator(tenant: &Tenant, head: &Parts, path: &str) -> Response<Bytes> {
    let run = tenant.state.lock().run.clone();
    let live = run.and_then(|run| Some((run.policy.clone(), run.service::<Actuator>()?)));
    let Some((policy, actuator)) = live else {
        return problem_response(
            StatusCode::CONFLICT,
            "The tenant is not live. A request to it wakes it.",
        );
    };
    let path = percent_encoding::utf8_percent_encode(path, percent_encoding::CONTROLS);
    let Ok(uri) = format!("/actuator/{path}?{}", head.uri.query().unwrap_or_default()).parse() else {
        return problem_response(StatusCode::NOT_FOUND, "There is nothing at this path.");
    };
    let mut head = head.clone();
    head.uri = uri;
    let answering = policy.spawn(async move { actuator.answer(&head, Body::default(), "").await });
    let response = answering.await;
    response.unwrap_or_else(|_| problem_response(StatusCode::SERVICE_UNAVAILABLE, "The tenant gave no answer."))
}

fn is_read(head: &Parts) -> bool {
    head.method == Method::GET || head.method == Method::HEAD
}

fn query_parameter<T: FromStr>(head: &Parts, name: &'static str) -> Result<Option<T>, InvalidParameter> {
    let mut pairs = form_urlencoded::parse(head.uri.query().unwrap_or_default().as_bytes());
    let Some((_, value)) = pairs.find(|(key, _)| key == name) else {
        return Ok(None);
    };
    value.parse().map(Some).map_err(|_| InvalidParameter {
        name,
        value: value.into_owned(),
    })
}

fn json_response(value: &Value) -> Response<Bytes> {
    respond(StatusCode::OK, "application/json", value.to_string())
}

fn report_response(status: StatusCode, problem: Problem) -> Response<Bytes> {
    problem_response(
        status,
        Problems::from(problem).render(&Secrets::default(), false).trim_end(),
    )
}

fn method_not_allowed(path: &str) -> Response<Bytes> {
    let allowed = match path {
        "" => "GET, HEAD, PUT, DELETE",
        "rollback" => "POST",
        _ => "GET, HEAD",
    };
    let mut response = problem_response(StatusCode::METHOD_NOT_ALLOWED, &format!("This path takes {allowed}."));
    response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
    response
}
