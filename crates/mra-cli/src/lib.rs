//! The `mra` shell as a library, for its binary and for the Python package. The API is internal.

mod allocator;
mod args;
mod cluster;
mod completion;
mod editor;
mod help;
mod logging;
mod output;
mod progress;
mod repl;
mod report;
mod script;
mod settings;
mod shell;
mod signals;
pub mod slt;
mod spreadsheet;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use args::{Args, Role, WorkerArgs};
use clap::Parser;
use datafusion::common::DataFusionError;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_options::PrintOptions;
use mra_engine::{Engine, STACK_BYTES};
use report::ReportFile;
use shell::{Shell, Stop};
use signals::{Signal, Watch};
use tokio::runtime::Builder;

/// Runs the shell on a command line, which starts with the program's name, and returns the exit status.
pub fn run(arguments: Vec<OsString>) -> u8 {
    std::thread::scope(|scope| {
        match std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, || start(&arguments)) {
            Ok(shell) => shell.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
            Err(_) => start(&arguments),
        }
    })
}

fn start(arguments: &[OsString]) -> u8 {
    let (args, mut runtime) =
        (Args::parse_from(arguments.iter().cloned().map(args::shield_comment)), Builder::new_multi_thread());
    let is_worker = matches!(args.role, Some(Role::Worker(_)));
    if is_worker {
        allocator::keep_freed_memory();
    }
    let _log = logging::start(is_worker);
    if let Some(Role::Worker(WorkerArgs { threads: Some(threads), .. })) = args.role {
        runtime.worker_threads(threads.get());
    }
    let runtime = runtime.thread_stack_size(STACK_BYTES / 4).enable_all().build().map_err(DataFusionError::from);
    let outcome = runtime.map_err(Stop::from).and_then(|runtime| {
        let (outcome, workers) = match &args.role {
            Some(Role::Worker(worker)) => (runtime.block_on(cluster::work(worker)).map_err(Stop::from), &[][..]),
            Some(Role::Test(test)) => (slt::run(test, runtime.handle()), &test.workers[..]),
            None => (runtime.block_on(serve(&args)), &args.workers[..]),
        };
        if outcome.is_err() || !workers.is_empty() {
            runtime.block_on(wind_down());
        }
        outcome
    });
    match outcome {
        Ok(()) => 0,
        Err(Stop::Failed(message)) => {
            eprintln!("{message}");
            1
        }
        Err(Stop::Signalled(signal)) => {
            if signal == Signal::Interrupt {
                eprintln!("Cancelled.");
            }
            signal.exit_status()
        }
    }
}

async fn serve(args: &Args) -> Result<(), Stop> {
    if !args.quiet {
        println!("mra {}", *args::VERSION);
    }
    // Scripts are named from where the shell was started, so they are opened before it moves.
    let scripts = script::open(&if args.is_interactive() { startup_files(args) } else { args.file.clone() })?;
    let report = args.report.as_deref().map(ReportFile::new).transpose()?;
    if let Some(folder) = &args.data_path {
        std::env::set_current_dir(folder).map_err(|error| script::cannot("enter", folder, &error))?;
    }
    let stores = Arc::new(InstrumentedObjectStoreRegistry::new().with_profile_mode(args.object_store_profiling));
    let runtime = args.limits.runtime().with_object_store_registry(Arc::clone(&stores) as _).build_arc()?;
    let engine = Engine::new(settings::of(args)?, runtime).await?;
    report.iter().for_each(|report| report.listen(&engine));
    let signals = Watch::start(args.is_interactive(), args.timeout)?;
    signals.protect(&engine);
    match signals.unless_signalled(async { Ok(engine.connect(&args.workers).await) }).await? {
        Err(error @ DataFusionError::Configuration(_)) => return Err(error.into()),
        Err(error) if args.is_interactive() => eprintln!("Warning: {}", error.message()),
        // Each query that needs the workers says which are missing.
        Ok((_, missing)) if args.is_interactive() => missing.iter().for_each(|reason| eprintln!("Warning: {reason}")),
        outcome => drop(outcome?),
    }
    let printing = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows,
        color: args.color,
        instrumented_registry: stores,
    };
    let mut shell = Shell {
        engine,
        signals,
        printing,
        report,
        is_csv_safe: args.safe_csv,
        params: args.params.iter().cloned().collect(),
    };
    for input in scripts.iter().chain(&args.command) {
        let next = if args.is_interactive() { shell.run_or_report(input).await? } else { shell.run(input).await? };
        if next.is_break() {
            return Ok(());
        }
    }
    if args.is_interactive() { repl::run(&mut shell).await } else { Ok(()) }
}

/// Lets a query's last tasks end. Some remove its files, and datafusion-distributed's panic if the runtime stops under them.
async fn wind_down() {
    // One task, which watches for signals, never ends.
    let others_end = async {
        while tokio::runtime::Handle::current().metrics().num_alive_tasks() > 1 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    let _ = tokio::time::timeout(Duration::from_millis(200), others_end).await;
}

fn startup_files(args: &Args) -> Vec<PathBuf> {
    let default = || std::env::home_dir().map(|home| home.join(".datafusionrc")).filter(|file| file.exists());
    args.rc.clone().unwrap_or_else(|| default().into_iter().collect())
}
