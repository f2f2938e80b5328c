//! `mra`: datafusion-cli with Multi-Relational Algebra.

mod args;
mod cluster;
mod csv;
mod depth;
mod editor;
mod help;
mod progress;
mod query;
mod repl;
mod report;
mod script;
mod session;
mod shell;
mod statements;
mod underline;

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use args::{Args, Role, WorkerArgs};
use clap::Parser;
use datafusion::common::DataFusionError;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_options::PrintOptions;
use report::ReportFile;
use shell::{Failure, Shell};
use tokio::runtime::Builder;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    env_logger::init();
    match std::thread::Builder::new().stack_size(depth::STACK_BYTES).spawn(start) {
        Ok(shell) => shell.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        Err(_) => start(),
    }
}

fn start() -> ExitCode {
    let (args, mut runtime) =
        (Args::parse_from(std::env::args_os().map(args::shield_comment)), Builder::new_multi_thread());
    if let Some(Role::Worker(WorkerArgs { threads: Some(threads), .. })) = args.role {
        runtime.worker_threads(threads.get());
    }
    let runtime = runtime
        .thread_stack_size(depth::STACK_BYTES / 4)
        .enable_all()
        .build()
        .map_err(|error| DataFusionError::from(error).into());
    let has_workers = !args.workers.is_empty();
    let run_to_the_end = async {
        let outcome = run(args).await;
        if has_workers {
            cluster::wind_down().await;
        }
        outcome
    };
    match runtime.and_then(|runtime| runtime.block_on(run_to_the_end)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(message)) => {
            eprintln!("{message}");
            ExitCode::FAILURE
        }
    }
}

async fn run(args: Args) -> Result<(), Failure> {
    if let Some(Role::Worker(worker)) = &args.role {
        return Ok(cluster::work(worker).await?);
    }
    if !args.quiet {
        println!("mra {}", *args::VERSION);
    }
    // Scripts are named from where the shell was started, so they are opened before it moves.
    let scripts = script::open(&if args.is_interactive() { startup_files(&args) } else { args.file.clone() })?;
    let report = args.report.as_deref().map(ReportFile::new).transpose()?;
    if let Some(folder) = &args.data_path {
        std::env::set_current_dir(folder).map_err(|error| script::cannot("enter", folder, &error))?;
    }
    let stores = Arc::new(InstrumentedObjectStoreRegistry::new().with_profile_mode(args.object_store_profiling));
    let context = session::context(&args, &stores).await?;
    cluster::use_workers(&context, &args).await?;
    let printing = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows,
        color: args.color,
        instrumented_registry: stores,
    };
    let mut shell = Shell { context, printing, report };
    if !args.is_interactive() {
        tokio::spawn(exit_if_stuck());
    }
    for input in scripts.iter().chain(&args.command) {
        // Dying of the signal would leave spill files and half-written copies behind.
        let outcome = tokio::select! {
            outcome = shell.run(input) => outcome,
            Ok(()) = tokio::signal::ctrl_c() => Err(Failure("Cancelled.".into())),
        };
        match outcome {
            Ok(ControlFlow::Continue(())) => {}
            Ok(ControlFlow::Break(())) => return Ok(()),
            Err(Failure(message)) if args.is_interactive() => eprintln!("{message}"),
            Err(error) => return Err(error),
        }
    }
    if args.is_interactive() { Ok(repl::run(&mut shell).await?) } else { Ok(()) }
}

/// Planning blocks while it checks a CSV file, and cannot see Ctrl-C then.
async fn exit_if_stuck() {
    if tokio::signal::ctrl_c().await.is_ok() {
        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
        std::process::exit(1);
    }
}

fn startup_files(args: &Args) -> Vec<PathBuf> {
    let default = || std::env::home_dir().map(|home| home.join(".datafusionrc")).filter(|file| file.exists());
    args.rc.clone().unwrap_or_else(|| default().into_iter().collect())
}
