//! What the `Crawl…Exec` operators share: loading rows, searching them, and dividing the work on a cluster.

pub(super) mod distributed;
mod external_ranks;
pub(super) mod job_sender;
pub(super) mod load;
mod measures;
pub(super) mod message;
pub(super) mod message_buffer;
mod on_disk;
pub(super) mod output;
mod part;
mod pruning;
pub(super) mod search;
pub(super) mod search_input;
mod slicer;
pub(super) mod top_k;
pub(super) mod totals;
pub(super) mod wholes;
