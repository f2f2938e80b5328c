//! Tests through the public API. They are one binary, since each links all of DataFusion.

mod analyst;
mod crawl_equals_sql;
mod damage;
mod embedding;
mod encodings;
mod far_from_zero;
mod guest;
mod interrupted_copy;
mod laws;
mod layout;
mod limits;
mod load;
mod materialization;
mod partial_statistics;
mod pruning_is_exact;
mod random_calls;
mod slice_queries;
mod spilling;
mod stored;
mod support;
mod threads;
mod typed_api;

// The built-in transformations, as `layout` compiles them, look for it here.
use datafusion_mra::transformations;
