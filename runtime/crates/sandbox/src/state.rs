//! What the host keeps for one instance, and how the instance reaches the rest of the application.

use std::borrow::Cow;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use wasmtime::component::ResourceTable;
use wasmtime::{Result, StoreContextMut, format_err};
use wasmtime_wasi::{FsPerms, WasiCtx, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::capacity::Seat;
use super::holdings::Holdings;
use super::host::{self, Diversion, Network, Outbound, Output};
use super::limits::{Limiter, Limits};
use super::reactive::{Reactor, Tasks};
use super::storage::Ledger;
use super::{FunctionId, Owner, Proxy, Setup, Values, World};
use wasmboot_config::diagnostics::{display_path, io_reason};
use wasmboot_config::environment::BeanConfig;
use wasmboot_config::tenancy::Tenancy;

pub(super) const MAX_RANDOM_BYTES: u64 = 16 << 20;
/// Of one call's arguments or results. Their pointers have 32 bits.
pub(super) const MAX_VALUES_BYTES: u64 = 1 << 31;
const MAX_HTTP_FIELDS_BYTES: usize = 64 << 10;

pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The application as one running call sees it.
pub trait Outside: Send + Sync {
    /// An error makes the guest trap.
    fn call_import(self: Arc<Self>, function: FunctionId, arguments: Values) -> BoxFuture<'static, Result<Values>>;

    fn drop_handle(self: Arc<Self>, proxy: Proxy) -> BoxFuture<'static, ()>;

    /// The owner of the resources that this instance makes.
    fn owner(&self) -> Arc<dyn Owner>;

    /// What the instance sees when it works on after a call has returned.
    fn background(&self) -> Background {
        Box::new(|| None)
    }

    /// Where its HTTP requests go that no grant covers.
    fn diversion(&self) -> Option<Diversion> {
        None
    }
}

pub type Background = Box<dyn Fn() -> Option<Arc<dyn Outside>> + Send + Sync>;

/// The application as the running call sees it.
pub(super) fn outside(store: &mut StoreContextMut<'_, State>) -> Result<Arc<dyn Outside>> {
    let running = store.data().outside.clone().or_else(|| Tasks::outside(store));
    running.ok_or_else(|| format_err!("no call is running"))
}

pub(super) struct State {
    /// Never used for another instance.
    pub id: u64,
    pub bean: Arc<str>,
    pub config: Arc<BeanConfig>,
    pub table: ResourceTable,
    pub limits: Limits,
    pub limiter: Limiter,
    /// Set while a call runs.
    pub outside: Option<Arc<dyn Outside>>,
    /// Set in an instance that runs many calls at a time.
    pub tasks: Option<Box<Tasks>>,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    pub outbound: Outbound,
    pub network: Arc<Network>,
    /// Set in a tenant's instance.
    pub holdings: Option<Box<Holdings>>,
    _seat: Seat,
}

impl State {
    pub fn new(setup: &Setup, world: &World) -> Result<Self, String> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let mut table = ResourceTable::new();
        table.set_max_capacity(setup.limits.handles as usize);
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(MAX_HTTP_FIELDS_BYTES);
        let tenancy = setup.grants.tenancy()?;
        let limiter = Limiter::new(setup.limits.memory, setup.usage.clone(), tenancy.as_deref());
        let limiter = limiter.map_err(|exceeded| exceeded.to_string())?;
        let hold = |tenancy| Holdings::new(tenancy, setup, world.footprint.unwrap_or(0)).map(Box::new);
        let holdings = tenancy
            .clone()
            .map(hold)
            .transpose()
            .map_err(|exceeded| exceeded.to_string())?;
        let network = Arc::new(Network::new(setup.bean.clone(), setup.grants.clone()));
        Ok(Self {
            _seat: Seat::take()?,
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            bean: setup.bean.clone(),
            config: setup.config.clone(),
            table,
            limits: setup.limits,
            limiter,
            outside: None,
            tasks: None,
            wasi: wasi(setup, &network, tenancy.as_deref())?,
            network,
            holdings,
            http,
            outbound: Outbound::new(setup.bean.clone(), setup.grants.clone()),
        })
    }

    pub fn tenancy(&self) -> Option<&Arc<Tenancy>> {
        self.holdings.as_ref().map(|holdings| &holdings.tenancy)
    }

    /// The table, for adding to it.
    pub fn table(&mut self) -> &mut ResourceTable {
        if let Some(holdings) = &mut self.holdings {
            holdings.settle(&mut self.table);
        }
        &mut self.table
    }

    pub fn reactor(&self) -> Option<Reactor> {
        self.tasks.as_ref()?.reactor()
    }
}

fn wasi(setup: &Setup, network: &Arc<Network>, tenancy: Option<&Tenancy>) -> Result<WasiCtx, String> {
    let mut wasi = WasiCtx::builder();
    wasi.arg(&setup.bean).args(&setup.arguments);
    for (name, value) in &setup.grants.variables {
        value.as_ref().map(|value| wasi.env(name, value));
    }
    // Names are looked up by `host::lookup`.
    wasi.allow_tcp(true).allow_udp(true).allow_ip_name_lookup(false);
    let network = network.clone();
    wasi.socket_addr_check(move |address, usage| Box::pin(std::future::ready(network.allows(address, usage))));
    wasi.max_random_size(MAX_RANDOM_BYTES.min(tenancy.map_or(u64::MAX, |tenancy| tenancy.bounds().value_size)));
    // wasmtime would take a thread for each call and stream, without bound. What can take long is left to `storage`.
    wasi.allow_blocking_current_thread(tenancy.is_some());
    wasi.stderr(Output::new(setup.bean.clone(), tracing::Level::WARN));
    if setup.grants.stdio {
        wasi.inherit_stdin().inherit_stdout();
    } else {
        wasi.stdout(Output::new(setup.bean.clone(), tracing::Level::INFO));
    }
    for folder in &setup.grants.folders {
        let unusable = |reason: String| format!("its folder {} cannot be opened: {reason}", display_path(&folder.path));
        let path = match &setup.grants.scratch {
            Some(scratch) => Cow::Owned(
                scratch
                    .locate(&folder.path)
                    .map_err(|error| unusable(io_reason(&error)))?,
            ),
            None => Cow::Borrowed(&folder.path),
        };
        let permissions = if folder.is_read_only {
            FsPerms::ReadOnly
        } else {
            let made = match tenancy {
                Some(tenancy) => Ledger::of(&tenancy.account).make_granted(&path),
                None => std::fs::create_dir_all(&*path),
            };
            made.map_err(|error| unusable(io_reason(&error)))?;
            FsPerms::ReadWrite
        };
        wasi.preopened_dir(&*path, &folder.seen_as, permissions)
            .map_err(|error| unusable(error.to_string()))?;
    }
    Ok(wasi.build())
}

impl WasiView for State {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        self.table();
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.table,
        }
    }
}

impl WasiHttpView for State {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        self.table();
        WasiHttpCtxView {
            ctx: &mut self.http,
            table: &mut self.table,
            hooks: &mut self.outbound,
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        host::abort_unfinished_bodies(&mut self.table);
        if let Some(ledger) = self.tenancy().and_then(|tenancy| tenancy.account.parts.get::<Ledger>()) {
            self.table = ResourceTable::new();
            ledger.note_closed();
        }
    }
}
