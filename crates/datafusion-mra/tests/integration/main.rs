//! Tests through the public API. They are one binary, since each links all of DataFusion.

mod crawl_equals_sql;
mod embedding;
mod laws;
mod materialization;
mod pruning_is_exact;
mod slice_queries;
mod spilling;
mod stored;
mod support;
mod typed_api;
