//! When a worker gives freed memory back to the system.
//!
//! The kernel clears each page that it hands out again, which can take as long as the search that then uses it. So a worker
//! keeps freed memory for a few seconds, in which its next phase or query reuses it.

use std::ffi::c_long;
use std::time::Duration;

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

/// The place of `mi_option_purge_delay` in `mimalloc.h`, for which the bindings have no constant.
const PURGE_DELAY: mi_option_t = 15;
/// Large blocks are kept for ten times as long.
const DELAY_MILLISECONDS: c_long = 500;

/// Must come before any other thread of the worker starts. `MIMALLOC_PURGE_DELAY` overrides it.
pub fn keep_freed_memory() {
    // SAFETY: mimalloc checks the option's number. It writes the value without a lock, and no other thread is allocating yet.
    #[expect(unsafe_code)]
    unsafe {
        mi_option_set_default(PURGE_DELAY, DELAY_MILLISECONDS);
    }
}

/// The allocator hands freed memory back only in the course of other work, which an idle worker has none of.
pub async fn return_memory() {
    loop {
        tokio::time::sleep(Duration::from_millis(500)).await;
        drop(std::hint::black_box(Vec::<u8>::with_capacity(8 << 20)));
    }
}
