//! Workers on loopback, inside the test's process.

mod access;
mod cells;
mod columnar;
mod equals_local;
mod faults;
mod ordinary_sql;
mod placement;
mod profile;
mod support;
