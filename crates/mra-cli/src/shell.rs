//! Runs what the user types: SQL, or a backslash command.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use datafusion::common::config::Dialect;
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use mra_engine::without_passwords;
use mra_engine::{Engine, Params, Typed};
use mra_report::{Answer, Report, Style};

use crate::report::ReportFile;
use crate::signals::{Signal, Watch};
use crate::{help, output, script, spreadsheet};

/// The most nested includes, which stops a script that includes itself.
const MAX_INCLUDES: usize = 16;

/// Why a run has ended early.
pub enum Stop {
    /// An error, as the user is to read it.
    Failed(String),
    Signalled(Signal),
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        Self::Failed(error.strip_backtrace())
    }
}

pub struct Shell {
    pub engine: Engine,
    pub signals: Watch,
    pub printing: PrintOptions,
    pub report: Option<ReportFile>,
    pub is_csv_safe: bool,
    pub params: Params,
}

impl Shell {
    pub fn dialect(&self) -> Dialect {
        self.engine.context().copied_config().options().sql_parser.dialect
    }

    /// Stops at the first statement that fails, or at a signal. `Break` asks the shell to end.
    pub async fn run(&mut self, input: &str) -> Result<ControlFlow<()>, Stop> {
        self.signals.clone().unless_signalled(self.run_within(input, 0)).await
    }

    /// Like [`run`](Self::run), for an interactive shell, which goes on after an error or Ctrl-C.
    pub async fn run_or_report(&mut self, input: &str) -> Result<ControlFlow<()>, Stop> {
        match self.run(input).await {
            Err(Stop::Failed(message)) => eprintln!("{message}"),
            Err(Stop::Signalled(Signal::Interrupt)) => eprintln!("Cancelled."),
            outcome => return outcome,
        }
        Ok(ControlFlow::Continue(()))
    }

    /// `includes` is how many `\i` commands have led to `input`.
    async fn run_within(&mut self, input: &str, includes: usize) -> Result<ControlFlow<()>, Stop> {
        if let Some(command) = input.trim().strip_prefix('\\') {
            return match command.split_once(char::is_whitespace) {
                Some(("i", file)) => self.include(file.trim().into(), includes).await,
                _ => Ok(self.command(&command.split_whitespace().collect::<Vec<_>>().join(" ")).await?),
            };
        }
        for typed in self.engine.split(input).map_err(|error| self.failure(error, input, 1))? {
            self.statement(&typed).await.map_err(|error| self.failure(error, typed.text, typed.line))?;
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Runs a file as `--file` would.
    async fn include(&mut self, file: PathBuf, includes: usize) -> Result<ControlFlow<()>, Stop> {
        if includes == MAX_INCLUDES {
            return Err(Stop::Failed(format!(
                "{} is included past the limit of {MAX_INCLUDES} levels",
                file.display()
            )));
        }
        let script = script::open(&[file])?.concat();
        Box::pin(self.run_within(&script, includes + 1)).await
    }

    async fn statement(&mut self, typed: &Typed<'_>) -> Result<()> {
        let (mut printing, start, context) = (self.printing(), Instant::now(), self.engine.context());
        let mut plan = self.engine.plan(typed, &self.params).await?;
        if is_description(&typed.statement, &plan) {
            printing.maxrows = MaxRows::Unlimited;
        } else if self.is_csv_safe {
            let prints_csv = matches!(printing.format, PrintFormat::Csv | PrintFormat::Tsv);
            plan = spreadsheet::made_safe(context, plan, prints_csv && typed.is_query()).await?;
        }
        let (rows, kept) =
            (self.engine.execute(typed, plan).await?, self.report.as_ref().map_or(0, |_| Report::MAX_ROWS));
        let rows = output::print(&rows, &printing, &context.copied_config().options().format, start, kept).await?;
        let shown = without_passwords(typed.text, typed.text);
        match &mut self.report {
            Some(report) if typed.is_query() => {
                let first = rows.first(Report::MAX_ROWS)?;
                report.update(|page, notices| {
                    page.add_answer(&Answer {
                        sql: &shown,
                        rows: &first,
                        total_rows: rows.total,
                        style: Style::default(),
                        notices,
                    })
                })
            }
            Some(report) => report.update(|page, _| page.add_statement(&shown)),
            None => Ok(()),
        }
    }

    /// `sql` starts on `line` of the input.
    fn failure(&mut self, error: DataFusionError, sql: &str, line: usize) -> Stop {
        // The reader of the output, such as `head`, has all that it wants.
        if matches!(&error, DataFusionError::IoError(error) if error.kind() == std::io::ErrorKind::BrokenPipe) {
            return Stop::Signalled(Signal::PIPE);
        }
        let (plain, message) = (error.to_string(), self.engine.failure(error, sql, line).message);
        match self
            .report
            .as_mut()
            .map(|report| report.update(|page, _| page.add_error(&without_passwords(sql, sql), &message)))
        {
            Some(Err(unwritten)) if unwritten.to_string() != plain => Stop::Failed(format!("{message}\n{unwritten}")),
            _ => Stop::Failed(message),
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
            Ok(Command::ListFunctions) => print!("{}", help::list(self.engine.context())),
            Ok(Command::SearchFunctions(name)) => match help::page(self.engine.context(), &name) {
                Some(page) => print!("{page}"),
                None => Command::SearchFunctions(name).execute(self.engine.context(), &mut self.printing).await?,
            },
            Ok(Command::OutputFormat(None)) => println!("Output format is {:?}.", self.printing.format),
            Ok(Command::OutputFormat(Some(setting))) => match setting.parse::<OutputFormat>() {
                Ok(setting) => setting.execute(&mut self.printing)?,
                Err(()) => return unknown(),
            },
            Ok(listing @ (Command::ListTables | Command::DescribeTableStmt(_))) => {
                listing.execute(self.engine.context(), &mut self.printing()).await?
            }
            Ok(command) => command.execute(self.engine.context(), &mut self.printing).await?,
            Err(()) => return unknown(),
        }
        Ok(ControlFlow::Continue(()))
    }
}

/// Whether it is shown in full, whatever `--maxrows` says.
fn is_description(statement: &Statement, plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_) | LogicalPlan::DescribeTable(_))
        || matches!(statement, Statement::Statement(inner) if matches!(**inner, ast::Statement::ShowVariable { .. }))
}
