//! Where replicas keep the seed of the secret that signs their tokens.

use async_trait::async_trait;
use wasmboot_config::diagnostics::Problem;

#[async_trait]
pub trait SeedStore: Send + Sync {
    /// Gives the seed that it has, which is `proposed` if it had none.
    async fn keep(&self, proposed: &str) -> Result<String, Problem>;

    /// The one that the application logs in to the server with.
    fn password(&self) -> &[u8];

    /// Whether the seed can be lost while replicas run, as when Redis restarts without a disk.
    fn may_forget(&self) -> bool;

    /// The data source through which beans can read the seed, if there is one.
    fn data_source(&self) -> Option<&str> {
        None
    }
}
