//! The interactive shell. It is datafusion-cli's editor and commands, with MRA's help.

use std::io::IsTerminal;

use datafusion::error::{DataFusionError, Result};
use datafusion_cli::helper::CliHelper;
use rustyline::error::ReadlineError;
use rustyline::{CompletionType, Config, Editor};

use crate::completion::Names;
use crate::editor::Editing;
use crate::shell::{Shell, Stop};

/// The name of the history file, in the home folder.
const HISTORY: &str = ".mra_history";

pub async fn run(shell: &mut Shell) -> Result<(), Stop> {
    let failed = |error: ReadlineError| DataFusionError::External(error.into());
    let mut editor =
        Editor::with_config(Config::builder().completion_type(CompletionType::List).build()).map_err(failed)?;
    let history = std::env::home_dir().filter(|_| std::io::stdin().is_terminal()).map(|home| home.join(HISTORY));
    // There is no history file on a first run.
    let _ = history.as_ref().map(|file| editor.load_history(file));
    loop {
        let names = Names::of(shell.engine.context(), shell.engine.files()).await;
        editor.set_helper(Some(Editing(CliHelper::new(&shell.dialect(), shell.printing.color), names)));
        let input = match editor.readline("> ") {
            Ok(input) => input,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            Err(error) => return Err(failed(error).into()),
        };
        editor.add_history_entry(input.trim_end()).map_err(failed)?;
        if shell.run_or_report(&input).await?.is_break() {
            break;
        }
    }
    // A folder that cannot be written to is no reason to fail a session that is over.
    let _ = history.map(|file| editor.save_history(&file));
    Ok(())
}
