//! What the `Crawl…Exec` operators share: their aggregates, searching the loaded rows, and dividing the work on a cluster.

pub(super) mod compiled;
pub(super) mod distributed;
mod external_ranks;
pub(super) mod job_sender;
mod measures;
pub(super) mod message;
pub(super) mod message_buffer;
mod one_region;
pub(super) mod output;
pub(super) mod part;
mod pruning;
pub(super) mod search_input;
mod slicer;
pub(super) mod top_k;
pub(super) mod totals;
pub(super) mod wholes;
