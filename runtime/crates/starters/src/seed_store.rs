//! Shared storage for the seed of the secret that signs tokens, so that all replicas derive the same secret.
//!
//! The data starter provides it and the security starter uses it. It is defined here because neither depends on the other.

use async_trait::async_trait;
use wasmboot_config::diagnostics::Problem;

#[async_trait]
pub trait SeedStore: Send + Sync {
    /// Returns the application's stored value, after storing `proposed` if there was none. The seed has an empty `suffix`,
    /// and any other suffix names another value beside it.
    async fn get_or_insert(&self, suffix: &str, proposed: &str) -> Result<String, Problem>;

    /// The password with which the application logs in to the store's server.
    fn password(&self) -> &[u8];

    /// Whether the seed can be lost while replicas run, as when Redis restarts without a disk.
    fn is_volatile(&self) -> bool;
}

/// The service that names the folder for files that must outlast the process. It is `None` if all data is temporary.
pub struct DataFolder(pub Option<std::path::PathBuf>);
