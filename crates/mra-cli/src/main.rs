//! `mra`: datafusion-cli with Multi-Relational Algebra.

mod args;
mod csv;
mod help;
mod repl;
mod script;
mod session;
mod shell;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use args::Args;
use clap::Parser;
use datafusion::error::Result;
use datafusion_cli::DATAFUSION_CLI_VERSION;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_options::PrintOptions;
use shell::Shell;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> ExitCode {
    env_logger::init();
    match run(Args::parse_from(std::env::args_os().map(args::shield_comment))).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{}", error.strip_backtrace());
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result<()> {
    if !args.quiet {
        println!("mra {} on DataFusion {DATAFUSION_CLI_VERSION}", env!("CARGO_PKG_VERSION"));
    }
    // Scripts are named from where the shell was started, so they are opened before it moves.
    let scripts = script::open(&if args.is_interactive() { startup_files(&args) } else { args.file.clone() })?;
    if let Some(folder) = &args.data_path {
        std::env::set_current_dir(folder).map_err(|error| script::cannot("enter", folder, &error))?;
    }
    let stores = Arc::new(InstrumentedObjectStoreRegistry::new().with_profile_mode(args.object_store_profiling));
    let context = session::context(&args, &stores).await?;
    let printing = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows,
        color: args.color,
        instrumented_registry: stores,
    };
    let mut shell = Shell { context, printing };
    for input in scripts.iter().chain(&args.command) {
        match shell.run(input).await {
            Ok(ControlFlow::Continue(())) => {}
            Ok(ControlFlow::Break(())) => return Ok(()),
            Err(error) if args.is_interactive() => eprintln!("{}", error.strip_backtrace()),
            Err(error) => return Err(error),
        }
    }
    if args.is_interactive() { repl::run(&mut shell).await } else { Ok(()) }
}

fn startup_files(args: &Args) -> Vec<PathBuf> {
    let default = || std::env::home_dir().map(|home| home.join(".datafusionrc")).filter(|file| file.exists());
    args.rc.clone().unwrap_or_else(|| default().into_iter().collect())
}
