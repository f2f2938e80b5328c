//! Runs what the user types: SQL, or a backslash command.

use std::ops::ControlFlow;

use datafusion::common::config::Dialect;
use datafusion::common::{Result, exec_err};
use datafusion::prelude::SessionContext;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};

use crate::help;

pub struct Shell {
    pub context: SessionContext,
    pub printing: PrintOptions,
}

impl Shell {
    pub fn dialect(&self) -> Dialect {
        self.context.copied_config().options().sql_parser.dialect
    }

    /// Stops at the first statement that fails. `Break` asks the shell to end.
    pub async fn run(&mut self, input: &str) -> Result<ControlFlow<()>> {
        match input.trim().strip_prefix('\\') {
            Some(command) => self.command(&command.split_whitespace().collect::<Vec<_>>().join(" ")).await,
            None => {
                exec_from_commands(&self.context, vec![input.into()], &self.printing()).await.map(ControlFlow::Continue)
            }
        }
    }

    /// Only a table says that it was cut short, so every other format prints all its rows.
    fn printing(&self) -> PrintOptions {
        match self.printing.format {
            PrintFormat::Table | PrintFormat::Automatic => self.printing.clone(),
            _ => PrintOptions { maxrows: MaxRows::Unlimited, ..self.printing.clone() },
        }
    }

    async fn command(&mut self, text: &str) -> Result<ControlFlow<()>> {
        let unknown = || exec_err!("\\{text} is not a command; \\? lists them");
        match text.parse::<Command>() {
            Ok(Command::Quit) => return Ok(ControlFlow::Break(())),
            Ok(Command::SearchFunctions(name)) => match help::page(&self.context, &name) {
                Some(page) => print!("{page}"),
                None => Command::SearchFunctions(name).execute(&self.context, &mut self.printing).await?,
            },
            Ok(Command::OutputFormat(None)) => println!("Output format is {:?}.", self.printing.format),
            Ok(Command::OutputFormat(Some(setting))) => match setting.parse::<OutputFormat>() {
                Ok(setting) => setting.execute(&mut self.printing)?,
                Err(()) => return unknown(),
            },
            Ok(command) => command.execute(&self.context, &mut self.printing).await?,
            Err(()) => return unknown(),
        }
        Ok(ControlFlow::Continue(()))
    }
}
