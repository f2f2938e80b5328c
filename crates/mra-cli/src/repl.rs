//! The interactive shell. It is datafusion-cli's editor and commands, with MRA's help.

use std::ops::ControlFlow;

use datafusion::error::{DataFusionError, Result};
use datafusion_cli::helper::CliHelper;
use rustyline::Editor;
use rustyline::error::ReadlineError;

use crate::shell::Shell;

const HISTORY: &str = ".history";

pub async fn run(shell: &mut Shell) -> Result<()> {
    let failed = |error: ReadlineError| DataFusionError::External(error.into());
    let mut editor = Editor::new().map_err(failed)?;
    // There is none on a first run.
    let _ = editor.load_history(HISTORY);
    loop {
        editor.set_helper(Some(CliHelper::new(&shell.dialect(), shell.printing.color)));
        let input = match editor.readline("> ") {
            Ok(input) => input,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(failed(error)),
        };
        editor.add_history_entry(input.trim_end()).map_err(failed)?;
        tokio::select! {
            outcome = shell.run(&input) => match outcome {
                Ok(ControlFlow::Continue(())) => {}
                Ok(ControlFlow::Break(())) => break,
                Err(error) => eprintln!("{}", error.strip_backtrace()),
            },
            _ = tokio::signal::ctrl_c() => eprintln!("Cancelled."),
        }
    }
    // A folder that cannot be written to is no reason to fail a session that is over.
    let _ = editor.save_history(HISTORY);
    Ok(())
}
