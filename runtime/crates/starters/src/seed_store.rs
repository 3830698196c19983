//! Where replicas keep the seed of the secret that signs their tokens.

use async_trait::async_trait;
use wasmboot_config::diagnostics::Problem;

#[async_trait]
pub trait SeedStore: Send + Sync {
    /// Returns the value that is stored for the application, which is `proposed` if there was none. The seed has an empty
    /// `suffix`, and any other suffix names another value beside it.
    async fn keep(&self, suffix: &str, proposed: &str) -> Result<String, Problem>;

    /// The one that the application logs in to the server with.
    fn password(&self) -> &[u8];

    /// Whether the seed can be lost while replicas run, as when Redis restarts without a disk.
    fn may_forget(&self) -> bool;

    /// The data source through which beans can read the seed, if there is one.
    fn data_source(&self) -> Option<&str> {
        None
    }
}

/// The service that names the folder for files that must outlast the process. It is `None` if all data is temporary.
pub struct DataFolder(pub Option<std::path::PathBuf>);
