//! The host's data in one store, and the import handler through which its guest reaches the rest of the application.

use std::borrow::Cow;
use std::io;
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use wasmboot_config::diagnostics::{display_path, io_reason};
use wasmboot_config::environment::BeanConfig;
use wasmboot_config::policy::{Policy, QuotaExceeded};
use wasmtime::component::ResourceTable;
use wasmtime::{Result, StoreContextMut, format_err};
use wasmtime_wasi::{FsPerms, WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::capacity::{CapacityError, InstancePermit};
use super::concurrent::{ConcurrentInstance, ConcurrentState};
use super::grants::Folder;
use super::handle_accounting::HandleAccounting;
use super::host::{self, HttpClient, HttpStub, LogStream, Network};
use super::limits::{Limiter, Limits};
use super::storage::Ledger;
use super::{FunctionId, Grants, ImportFuture, InstanceConfig, ResourceOwner, ResourceProxy, Values, World};

pub(super) const MAX_RANDOM_BYTES: u64 = 16 << 20;
/// The limit for one call's arguments or results, whose pointers have 32 bits.
pub(super) const MAX_VALUES_BYTES: u64 = 1 << 31;
const MAX_HTTP_FIELDS_BYTES: usize = 64 << 10;

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Handles the forwarded imports of a guest during one call.
pub trait ImportHandler: Send + Sync {
    /// An error makes the guest trap.
    fn call_import(self: Arc<Self>, function: FunctionId, arguments: Values) -> ImportFuture;

    /// Called when the guest drops its handle to another bean's resource.
    fn drop_handle(self: Arc<Self>, proxy: ResourceProxy) -> BoxFuture<'static, ()>;

    /// Returns the owner of the resources that this instance creates.
    fn owner(&self) -> Arc<dyn ResourceOwner>;

    /// Returns the source of handlers for work that continues after a call has returned.
    fn background(&self) -> BackgroundHandler {
        Box::new(|| None)
    }

    /// Called when a guest that computes is interrupted, and again when it goes on.
    fn set_preempted(&self, _is_preempted: bool) {}

    /// Whether a failure of this call could cost an instance its state. `app.limits.memory` then refuses it nothing.
    fn protects_state(&self) -> bool {
        false
    }

    /// Returns the stub that answers HTTP requests which no grant covers.
    fn http_stub(&self) -> Option<HttpStub> {
        None
    }
}

/// Returns a handler for background work, or `None` if the application has closed.
pub type BackgroundHandler = Box<dyn Fn() -> Option<Arc<dyn ImportHandler>> + Send + Sync>;

/// Returns the handler of the running call.
pub(super) fn import_handler(store: &mut StoreContextMut<'_, State>) -> Result<Arc<dyn ImportHandler>> {
    let handler = store.data().import_handler.clone();
    handler
        .or_else(|| ConcurrentState::import_handler(store))
        .ok_or_else(|| format_err!("no call is running"))
}

/// Why the store for an instance cannot be created.
#[derive(Debug, thiserror::Error)]
pub(super) enum StateError {
    #[error(transparent)]
    Quota(#[from] QuotaExceeded),
    #[error(transparent)]
    Capacity(#[from] CapacityError),
    #[error("its folder {path} cannot be opened: {reason}")]
    Folder { path: String, reason: String },
}

pub(super) struct State {
    /// It is unique among all instances that the process ever creates.
    pub id: u64,
    pub bean: Arc<str>,
    pub policy: Arc<Policy>,
    pub config: Arc<BeanConfig>,
    pub table: ResourceTable,
    pub limits: Limits,
    pub limiter: Limiter,
    /// Set while a call runs.
    pub import_handler: Option<Arc<dyn ImportHandler>>,
    /// Set in an instance that runs many calls at a time.
    pub concurrent: Option<Box<ConcurrentState>>,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    pub http_client: HttpClient,
    pub network: Arc<Network>,
    /// Set if the policy has quotas.
    pub accounting: Option<Box<HandleAccounting>>,
    _permit: InstancePermit,
}

impl State {
    pub fn new(config: &InstanceConfig, world: &World) -> Result<Self, StateError> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let mut table = ResourceTable::new();
        table.set_max_capacity(config.limits.handles as usize);
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(MAX_HTTP_FIELDS_BYTES);
        let policy = config.grants.policy.clone();
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let limiter = Limiter::new(id, config)?;
        let accounting = HandleAccounting::new(config, world.footprint.unwrap_or(0))?;
        let network = Arc::new(Network::new(config.bean.clone(), config.grants.clone()));
        Ok(Self {
            _permit: InstancePermit::acquire()?,
            id,
            bean: config.bean.clone(),
            policy,
            config: config.config.clone(),
            table,
            limits: config.limits,
            limiter,
            import_handler: None,
            concurrent: None,
            wasi: wasi_context(config, network.clone())?,
            network,
            accounting,
            http,
            http_client: HttpClient::new(config.bean.clone(), config.grants.clone()),
        })
    }

    /// Returns the table after updating its charges. Use this, and not the field, to add an entry.
    pub fn table(&mut self) -> &mut ResourceTable {
        self.update_charges();
        &mut self.table
    }

    #[inline]
    pub fn update_charges(&mut self) {
        if let Some(accounting) = &mut self.accounting {
            accounting.update(&mut self.table);
        }
    }

    pub fn concurrent_instance(&self) -> Option<ConcurrentInstance> {
        self.concurrent.as_ref()?.instance()
    }
}

fn wasi_context(config: &InstanceConfig, network: Arc<Network>) -> Result<WasiCtx, StateError> {
    let grants = &config.grants;
    let mut wasi = WasiCtx::builder();
    wasi.arg(&config.bean).args(&config.arguments);
    for (name, value) in &grants.variables {
        if let Some(value) = value {
            wasi.env(name, value);
        }
    }
    // `host::sockets` replaces wasmtime's name lookup.
    wasi.allow_tcp(true).allow_udp(true).allow_ip_name_lookup(false);
    wasi.socket_addr_check(move |address, usage| Box::pin(std::future::ready(network.allows(address, usage))));
    wasi.max_random_size(MAX_RANDOM_BYTES.min(grants.policy.limits.value_size));
    // Otherwise wasmtime takes a thread for each call and stream, without a limit. `storage` moves the slow calls to the
    // policy's own blocking threads.
    wasi.allow_blocking_current_thread(grants.policy.metered_storage().is_some());
    wasi.stderr(LogStream::new(config.bean.clone(), tracing::Level::WARN));
    if grants.stdio {
        wasi.inherit_stdin().inherit_stdout();
    } else {
        wasi.stdout(LogStream::new(config.bean.clone(), tracing::Level::INFO));
    }
    for folder in &grants.folders {
        let unusable = |reason| StateError::Folder {
            path: display_path(&folder.path),
            reason,
        };
        let path = prepare_folder(folder, grants).map_err(|error| unusable(io_reason(&error)))?;
        let permissions = if folder.is_read_only {
            FsPerms::ReadOnly
        } else {
            FsPerms::ReadWrite
        };
        wasi.preopened_dir(&*path, &folder.guest_path, permissions)
            .map_err(|error| unusable(error.to_string()))?;
    }
    Ok(wasi.build())
}

/// Returns the host's path for a granted folder, and creates the folder if it is writable.
fn prepare_folder<'a>(folder: &'a Folder, grants: &Grants) -> io::Result<Cow<'a, Path>> {
    let path = match &grants.scratch {
        Some(scratch) => Cow::Owned(scratch.locate(&folder.path)?),
        None => Cow::Borrowed(folder.path.as_path()),
    };
    if !folder.is_read_only {
        match grants.policy.metered_storage() {
            Some(account) => Ledger::of(account).create_granted_folder(&path)?,
            None => std::fs::create_dir_all(&path)?,
        }
    }
    Ok(path)
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.update_charges();
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.table,
        }
    }
}

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        self.update_charges();
        WasiHttpCtxView {
            ctx: &mut self.http,
            table: &mut self.table,
            hooks: &mut self.http_client,
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        host::abort_unfinished_bodies(&mut self.table);
        if let Some(account) = self.policy.metered_storage()
            && let Some(ledger) = account.state.get::<Ledger>()
        {
            // The files are closed first, so that the ledger can release those that were removed.
            self.table = ResourceTable::new();
            ledger.release_closed_files();
        }
    }
}
