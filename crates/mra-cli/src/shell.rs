//! Runs what the user types: SQL, or a backslash command.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Instant;

use datafusion::common::config::Dialect;
use datafusion::common::{DataFusionError, Result, exec_err};

use datafusion::sql::parser::Statement;
use datafusion_cli::command::{Command, OutputFormat};
use datafusion_cli::exec::exec_from_commands;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::{MaxRows, PrintOptions};
use mra_report::Report;

use crate::report::ReportFile;
use crate::statements::{self, Typed};
use crate::{Session, check_depth, help, query, script, spreadsheet};

/// The most nested includes, which stops a script that includes itself.
const MAX_INCLUDES: usize = 16;

/// An error, as the user is to read it.
pub struct Failure(pub String);

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self(error.strip_backtrace())
    }
}

pub struct Shell {
    pub session: Session,
    pub printing: PrintOptions,
    pub report: Option<ReportFile>,
    pub is_csv_safe: bool,
}

impl Shell {
    pub fn dialect(&self) -> Dialect {
        self.session.context.copied_config().options().sql_parser.dialect
    }

    /// Stops at the first statement that fails. `Break` asks the shell to end.
    pub async fn run(&mut self, input: &str) -> Result<ControlFlow<()>, Failure> {
        self.run_within(input, 0).await
    }

    /// `includes` is how many `\i` commands have led to `input`.
    async fn run_within(&mut self, input: &str, includes: usize) -> Result<ControlFlow<()>, Failure> {
        if let Some(command) = input.trim().strip_prefix('\\') {
            return match command.split_once(char::is_whitespace) {
                Some(("i", file)) => self.include(file.trim().into(), includes).await,
                _ => Ok(self.command(&command.split_whitespace().collect::<Vec<_>>().join(" ")).await?),
            };
        }
        let statements = statements::split(input, &self.session.context.copied_config().options().sql_parser);
        for typed in statements.map_err(|error| self.failure(error, input, 1))? {
            self.statement(&typed).await.map_err(|error| self.failure(error, typed.text, typed.line))?;
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Runs a file as `--file` would.
    async fn include(&mut self, file: PathBuf, includes: usize) -> Result<ControlFlow<()>, Failure> {
        if includes == MAX_INCLUDES {
            return Err(Failure(format!("{} is included past the limit of {MAX_INCLUDES} levels", file.display())));
        }
        let script = script::open(&[file])?.concat();
        Box::pin(self.run_within(&script, includes + 1)).await
    }

    async fn statement(&mut self, Typed { text, statement, .. }: &Typed<'_>) -> Result<()> {
        check_depth(statement)?;
        let (mut printing, start, context) = (self.printing(), Instant::now(), &self.session.context);
        let mut rows = None;
        if !query::needs_a_store(statement) {
            let mut plan = self.session.plan(text).await?;
            if query::is_description(statement, &plan) {
                printing.maxrows = MaxRows::Unlimited;
            } else if self.is_csv_safe {
                let prints_csv = matches!(printing.format, PrintFormat::Csv | PrintFormat::Tsv);
                plan = spreadsheet::made_safe(context, plan, prints_csv && query::is_query(statement)).await?;
            }
            rows = query::run(context, plan, &printing, start, self.report.as_ref().map_or(0, |_| Report::MAX_ROWS))
                .await?;
        } else if self.is_csv_safe
            && matches!(statement, Statement::CopyTo(copy) if copy.target.to_lowercase().contains(".csv"))
        {
            return exec_err!("--safe-csv does not cover a COPY to a URL; copy to a local file");
        }
        if rows.is_none() {
            exec_from_commands(context, vec![text.to_string()], &printing).await?;
        }
        match (&mut self.report, rows.filter(|_| query::is_query(statement))) {
            (Some(report), Some(rows)) => {
                let first = rows.first(Report::MAX_ROWS)?;
                report.update(|page| page.add_result(text, &first, rows.total))
            }
            (Some(report), None) => report.update(|page| page.add_statement(text)),
            (None, _) => Ok(()),
        }
    }

    /// `sql` starts on `line` of the input.
    fn failure(&mut self, error: DataFusionError, sql: &str, line: usize) -> Failure {
        let (plain, message) = (error.to_string(), self.session.message(error, sql, line));
        match self.report.as_mut().map(|report| report.update(|page| page.add_error(sql, &message))) {
            Some(Err(unwritten)) if unwritten.to_string() != plain => Failure(format!("{message}\n{unwritten}")),
            _ => Failure(message),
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
            Ok(Command::ListFunctions) => print!("{}", help::list(&self.session.context)),
            Ok(Command::SearchFunctions(name)) => match help::page(&self.session.context, &name) {
                Some(page) => print!("{page}"),
                None => Command::SearchFunctions(name).execute(&self.session.context, &mut self.printing).await?,
            },
            Ok(Command::OutputFormat(None)) => println!("Output format is {:?}.", self.printing.format),
            Ok(Command::OutputFormat(Some(setting))) => match setting.parse::<OutputFormat>() {
                Ok(setting) => setting.execute(&mut self.printing)?,
                Err(()) => return unknown(),
            },
            Ok(listing @ (Command::ListTables | Command::DescribeTableStmt(_))) => {
                listing.execute(&self.session.context, &mut self.printing()).await?
            }
            Ok(command) => command.execute(&self.session.context, &mut self.printing).await?,
            Err(()) => return unknown(),
        }
        Ok(ControlFlow::Continue(()))
    }
}
