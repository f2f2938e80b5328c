//! `mra`: datafusion-cli with Multi-Relational Algebra.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    mra_cli::run(std::env::args_os().collect()).into()
}
