//! Workers on loopback, inside the test's process.

mod access;
mod equals_local;
mod faults;
mod placement;
mod support;
