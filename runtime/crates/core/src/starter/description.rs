//! What starters tell tools about a planned application.

use std::path::PathBuf;

/// What [`Starter::describe`](super::Starter::describe) adds to.
#[derive(Default)]
pub struct Description {
    /// The files and folders that the application writes. A change in them causes no reload.
    pub written_files: Vec<PathBuf>,
    /// There is a server in which replicas keep what they share.
    pub has_shared_store: bool,
    /// State that replicas would have to share and cannot. Each completes "Each replica has its own…".
    pub unshared_state: Vec<String>,
    /// The same for state that belongs to each replica by design.
    pub replica_state: Vec<String>,
    /// Lists that the report shows with the beans.
    pub bean_details: Vec<BeanDetail>,
}

/// One list in the report of one bean.
pub struct BeanDetail {
    /// The bean's name.
    pub bean: String,
    /// Its member in the JSON report, such as `schedules` or `database.buckets`. An empty list is shown there too.
    pub key: &'static str,
    /// The words before the items in the text report, such as `runs`.
    pub label: &'static str,
    /// The list itself.
    pub items: Vec<String>,
}
