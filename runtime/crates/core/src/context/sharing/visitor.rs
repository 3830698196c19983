//! For which tenant the host is working.

use std::sync::{Arc, Weak};

use super::Portions;
use crate::context::{Access, CallLocal, Caller, Failure};
use wasmboot_config::tenancy::{Charge, Tenancy};

/// An attachment of the invocations that a tenant's call has led to in the host.
pub(in crate::context) struct Visitor {
    pub name: Arc<str>,
    tenancy: Weak<Tenancy>,
    /// The call counts against the tenant for as long as any of those invocations lasts.
    _charges: Vec<Charge>,
}

/// Carried with work that serves all tenants alike, whichever call it happens in.
struct ForAll;

impl CallLocal for Visitor {}
impl CallLocal for ForAll {}

/// A part of a tenancy whose context has closed.
pub(in crate::context) struct Departed;

impl Visitor {
    pub(super) fn new(tenancy: &Arc<Tenancy>, charges: Vec<Charge>) -> Arc<Self> {
        Arc::new(Self {
            name: tenancy.account.name.clone(),
            tenancy: Arc::downgrade(tenancy),
            _charges: charges,
        })
    }

    /// For the end of its instances.
    pub fn departed(name: &str) -> Arc<Self> {
        Arc::new(Self {
            name: name.into(),
            tenancy: Weak::new(),
            _charges: Vec::new(),
        })
    }

    /// While it runs. Nothing would end an instance that was made for it later.
    pub fn tenancy(&self) -> Option<Arc<Tenancy>> {
        self.tenancy
            .upgrade()
            .filter(|tenancy| tenancy.parts.get::<Departed>().is_none())
    }
}

impl Caller {
    pub(in crate::context) fn visitor(&self) -> Option<Arc<Visitor>> {
        let visitor = self.get_shared::<Visitor>()?;
        self.get::<ForAll>().is_none().then_some(visitor)
    }

    /// The same, for whatever gives each tenant its own answer.
    pub(in crate::context) fn ask_for_visitor(&self) -> Option<Arc<Visitor>> {
        self.note_access(&Access::Tenant);
        self.visitor()
    }

    pub(in crate::context) fn for_visitor(self, visitor: Option<Arc<Visitor>>) -> Self {
        match visitor {
            Some(visitor) => self.with(visitor),
            None => self,
        }
    }

    /// For a failure that a bean is told of and goes on after, which a tenant could bring about at will.
    pub(in crate::context) fn log(&self, failure: &Failure) {
        match self.get::<Visitor>().and_then(|visitor| visitor.tenancy.upgrade()) {
            Some(tenancy) => Portions::of(&tenancy.account).log(tenancy.name(), failure),
            None => failure.log(),
        }
    }

    /// Whether the host's log has room for one more line about what a tenant's call has led to.
    pub(in crate::context) fn may_log(&self) -> bool {
        let tenancy = self.get::<Visitor>().and_then(|visitor| visitor.tenancy.upgrade());
        tenancy.is_none_or(|tenancy| Portions::of(&tenancy.account).may_log())
    }

    /// For an instance's own affairs, such as its `init`, which must take nothing in from the tenant that happens to call.
    pub(in crate::context) fn for_all(&self) -> Self {
        match self.visitor() {
            Some(_) => self.clone().with(Arc::new(ForAll)),
            None => self.clone(),
        }
    }
}
