//! The `mra` shell as a library, for its binary and for the Python package. The API is internal.

mod args;
mod cluster;
mod completion;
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
mod spreadsheet;
mod statements;
mod underline;

use std::ffi::OsString;
use std::ops::ControlFlow;
use std::path::PathBuf;

use std::sync::Arc;

use args::{Args, Role, WorkerArgs};
use clap::Parser;
use datafusion::common::DataFusionError;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreRegistry;
use datafusion_cli::print_options::PrintOptions;
use report::ReportFile;
use shell::{Failure, Shell};
use tokio::runtime::Builder;

pub use cluster::connect;
pub use depth::{STACK_BYTES, check_depth};
pub use progress::Progress;
pub use query::needs_a_store;
pub use session::Session;
pub use statements::{Typed, split};

/// Runs the shell on a command line, which starts with the program's name, and returns the exit status.
pub fn run(arguments: Vec<OsString>) -> u8 {
    // A host may have its own logger.
    let _ = env_logger::try_init();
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
        let outcome = serve(args).await;
        if has_workers {
            cluster::wind_down().await;
        }
        outcome
    };
    match runtime.and_then(|runtime| runtime.block_on(run_to_the_end)) {
        Ok(()) => 0,
        Err(Failure(message)) => {
            eprintln!("{message}");
            1
        }
    }
}

async fn serve(args: Args) -> Result<(), Failure> {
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
    let session = Session::of_shell(&args, &stores).await?;
    match connect(&session.context, &args.workers).await {
        Err(error @ DataFusionError::Configuration(_)) => return Err(error.into()),
        Err(error) if args.is_interactive() => eprintln!("Warning: {}", error.message()),
        outcome => outcome?,
    }
    let printing = PrintOptions {
        format: args.format,
        quiet: args.quiet,
        maxrows: args.maxrows,
        color: args.color,
        instrumented_registry: stores,
    };
    tokio::spawn(watch_for_ctrl_c(session.files.clone(), args.is_interactive()));
    let mut shell = Shell { session, printing, report, is_csv_safe: args.safe_csv };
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

/// Planning blocks while it checks a file, and cannot see Ctrl-C then.
async fn watch_for_ctrl_c(files: mra_files::Files, is_interactive: bool) {
    while tokio::signal::ctrl_c().await.is_ok() {
        files.cancel();
        if !is_interactive {
            tokio::time::sleep(std::time::Duration::from_secs(1)).await;
            std::process::exit(1);
        }
    }
}

fn startup_files(args: &Args) -> Vec<PathBuf> {
    let default = || std::env::home_dir().map(|home| home.join(".datafusionrc")).filter(|file| file.exists());
    args.rc.clone().unwrap_or_else(|| default().into_iter().collect())
}
