//! Where requests wait under load, before they hold an instance or a connection.
//!
//! A request waits for one of two reasons. Either `server.limits.requests` others are under way, or the requests of its
//! route are already standing in line further in, for an instance or a connection to a database. Only a few of a route's
//! requests may do that, since each may hold the instances of the beans that it has passed. The rest wait here, where
//! they hold up no other route.
//!
//! The queue is limited by time. If it refused at once when it is long, clients that try again at once would take the
//! processors from the requests that it has admitted.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use tokio::sync::Semaphore;
use tokio::time::Sleep;

use crate::exchange::Exchange;
use crate::load::SiteHandle;
use crate::responses::HttpError;
use crate::settings::{ServerLimits, deadline_after};

/// So many requests of a route may stand in line further in, which keeps that line from running empty.
static ROUTE_ENTRIES: LazyLock<usize> =
    LazyLock::new(|| 16 + std::thread::available_parallelism().map_or(1, usize::from));

/// A site's queue. A request that never waits only reads it, and the alignment keeps the others' writes away from the
/// rest of the site.
#[repr(align(128))]
pub(crate) struct RequestQueue {
    /// Has one for each of `server.limits.requests`.
    places: Permits,
    length: AtomicUsize,
    /// Counts the [`Entry`]s of all routes.
    entries_taken: AtomicUsize,
}

pub(crate) struct RouteQueue {
    entries: Permits,
}

/// A fair semaphore that can be overdrawn, by a request that is under way already when it turns out to need a permit.
struct Permits {
    free: Semaphore,
    /// These are paid back before any permit is free again.
    overdrawn: AtomicUsize,
}

/// Counts a request against `server.limits.requests`, until this is dropped.
pub(crate) struct Place(SiteHandle);

/// How a request counts against the limits.
#[derive(Default)]
pub(crate) enum Standing {
    /// It has not waited for anything. There are no more such requests than threads.
    #[default]
    Uncounted,
    Queued,
    Placed(Place),
}

/// Counts a request as standing in line further in, until this is dropped.
pub(crate) struct Entry<'a> {
    site: &'a RequestQueue,
    route: &'a RouteQueue,
}

/// Ends a wait after `server.limits.queue-timeout`, from the first time that it is polled.
#[derive(Default)]
pub(crate) struct QueueTimer(Option<Pin<Box<Sleep>>>);

/// Counts a request as part of the queue, until this is dropped.
struct Waiter<'a>(&'a Exchange);

impl Permits {
    fn new(count: usize) -> Self {
        Self {
            free: Semaphore::new(count.min(Semaphore::MAX_PERMITS)),
            overdrawn: AtomicUsize::new(0),
        }
    }

    /// A permit that is released goes to a request that waits for one, so this is false as long as any does.
    fn has_free(&self) -> bool {
        self.free.available_permits() > 0
    }

    fn take(&self) {
        match self.free.try_acquire() {
            Ok(permit) => permit.forget(),
            Err(_) => _ = self.overdrawn.fetch_add(1, Ordering::Relaxed),
        }
    }

    async fn acquire(&self) {
        // The semaphore is never closed.
        if let Ok(permit) = self.free.acquire().await {
            permit.forget();
        }
    }

    fn release(&self) {
        let pay_back = |count: usize| count.checked_sub(1);
        if self
            .overdrawn
            .try_update(Ordering::Relaxed, Ordering::Relaxed, pay_back)
            .is_err()
        {
            self.free.add_permits(1);
        }
    }
}

impl RequestQueue {
    pub fn new(limits: &ServerLimits) -> Self {
        Self {
            places: Permits::new(limits.requests.get() as usize),
            length: AtomicUsize::new(0),
            entries_taken: AtomicUsize::new(0),
        }
    }

    pub fn has_free_place(&self) -> bool {
        self.places.has_free()
    }

    /// Whether the queue of any route may be closed.
    pub fn is_congested(&self) -> bool {
        self.entries_taken.load(Ordering::Relaxed) > 0
    }
}

impl RouteQueue {
    pub fn new() -> Self {
        let entries = Permits::new(*ROUTE_ENTRIES);
        Self { entries }
    }

    /// Whether a request may go on without waiting.
    pub fn is_open(&self) -> bool {
        self.entries.has_free()
    }
}

impl Place {
    /// Takes a place for a request that is under way already, even if another has just taken the last one.
    pub fn take(site: &SiteHandle) -> Self {
        site.queue.places.take();
        Self(site.clone())
    }

    async fn acquire(site: &SiteHandle) -> Self {
        site.queue.places.acquire().await;
        Self(site.clone())
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.queue.places.release();
    }
}

impl<'a> Entry<'a> {
    /// Takes an entry for a request that stands in line already, even if there is none.
    pub fn take(site: &'a RequestQueue, route: &'a RouteQueue) -> Self {
        route.entries.take();
        site.entries_taken.fetch_add(1, Ordering::Relaxed);
        Self { site, route }
    }

    async fn acquire(site: &'a RequestQueue, route: &'a RouteQueue) -> Self {
        route.entries.acquire().await;
        site.entries_taken.fetch_add(1, Ordering::Relaxed);
        Self { site, route }
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.route.entries.release();
        self.site.entries_taken.fetch_sub(1, Ordering::Relaxed);
    }
}

impl QueueTimer {
    pub fn has_expired(&mut self, limits: &ServerLimits, context: &mut Context<'_>) -> bool {
        if self.0.is_none() {
            self.0 = deadline_after(limits.queue_timeout).map(|deadline| Box::pin(tokio::time::sleep_until(deadline)));
        }
        self.0
            .as_mut()
            .is_some_and(|timer| timer.as_mut().poll(context).is_ready())
    }
}

impl<'a> Waiter<'a> {
    /// Gives up the request's place, if it has one.
    fn new(exchange: &'a Exchange) -> Result<Self, HttpError> {
        let others = exchange.site.queue.length.fetch_add(1, Ordering::Relaxed);
        exchange.state().standing = Standing::Queued;
        let waiter = Self(exchange);
        // Only HTTP/2 can get here, with its many requests on one connection.
        if others >= exchange.limits().connections.get() as usize {
            return Err(HttpError::shed(
                "as many requests are waiting as `server.limits.connections` allows connections",
            ));
        }
        Ok(waiter)
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.0.site.queue.length.fetch_sub(1, Ordering::Relaxed);
        self.0.state().standing = Standing::Uncounted;
    }
}

/// Waits for one of the route's entries, if there is a route, and then for a place. The request holds the entry for as
/// long as it stands in line further in.
pub(crate) async fn wait<'a>(
    exchange: &'a Exchange,
    route: Option<&'a RouteQueue>,
    timer: &mut QueueTimer,
) -> Result<Option<Entry<'a>>, HttpError> {
    let waiter = Waiter::new(exchange)?;
    let mut admission = pin!(async {
        let entry = match route {
            Some(route) => Some(Entry::acquire(&exchange.site.queue, route).await),
            None => None,
        };
        (entry, Place::acquire(&exchange.site).await)
    });
    let (entry, place) = poll_fn(|context| {
        if exchange.has_client_gone() {
            return Poll::Ready(Err(HttpError::client_gone()));
        }
        let admitted = admission.as_mut().poll(context);
        if admitted.is_pending() && timer.has_expired(exchange.limits(), context) {
            return Poll::Ready(Err(timeout_error(exchange)));
        }
        admitted.map(Ok)
    })
    .await?;
    drop(waiter);
    exchange.state().standing = Standing::Placed(place);
    Ok(entry)
}

/// Returns the error for a request that has waited for too long.
pub(crate) fn timeout_error(exchange: &Exchange) -> HttpError {
    let reason = if exchange.site.queue.has_free_place() {
        "the beans or connections that their route needs are busy"
    } else {
        "the requests under way are at `server.limits.requests`"
    };
    let timeout = exchange.limits().queue_timeout;
    HttpError::shed(format_args!(
        "they have waited for the `server.limits.queue-timeout` of {timeout}, since {reason}"
    ))
}
