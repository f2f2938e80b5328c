//! The command line. It keeps datafusion-cli's flags.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{ArgGroup, Parser};
use datafusion::common::ScalarValue;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion_cli::object_storage::instrumented::InstrumentedObjectStoreMode;
use datafusion_cli::pool_type::PoolType;
use datafusion_cli::print_format::PrintFormat;
use datafusion_cli::print_options::MaxRows;
use mra_engine::bytes;

pub static VERSION: LazyLock<String> =
    LazyLock::new(|| format!("{} on DataFusion {}", env!("CARGO_PKG_VERSION"), datafusion::DATAFUSION_VERSION));

/// A SQL shell that searches every combination of dimensions for the slices that matter.
#[derive(Debug, Parser)]
#[command(name = "mra", version = VERSION.as_str(), args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
#[command(group = ArgGroup::new("script").args(["command", "file"]).multiple(true))]
pub struct Args {
    #[command(subcommand)]
    pub role: Option<Role>,

    /// Run these statements and exit; the first that fails ends the run with status 1
    #[arg(short, long, num_args = 0.., value_parser = NonEmptyStringValueParser::new())]
    pub command: Vec<String>,

    /// Run these files of statements, before any --command, and exit
    #[arg(short, long, num_args = 0..)]
    pub file: Vec<PathBuf>,

    /// Start the interactive shell with these files, in place of ~/.datafusionrc
    #[arg(short, long, num_args = 0.., conflicts_with = "file")]
    pub rc: Option<Vec<PathBuf>>,

    /// The value of $NAME in the statements: a number, true or false if it is written as one, and otherwise text
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = parameter)]
    pub params: Vec<(String, ScalarValue)>,

    /// End the run with status 124 if it takes longer than this, such as 90s, 5m or 2h
    #[arg(long, value_name = "TIME", value_parser = duration, requires = "script")]
    pub timeout: Option<Duration>,

    /// The folder that relative paths in SQL start from
    #[arg(short = 'p', long)]
    pub data_path: Option<PathBuf>,

    /// How to print results
    #[arg(long, value_enum, default_value_t = PrintFormat::Automatic)]
    pub format: PrintFormat,

    /// In CSV output, put ' before text that a spreadsheet would run as a formula
    #[arg(long)]
    pub safe_csv: bool,

    /// The most rows to print in a table: a number, or inf
    #[arg(long, default_value = "40")]
    pub maxrows: MaxRows,

    /// Also write each query and its result to this web page, with charts
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,

    /// Print results only
    #[arg(short, long)]
    pub quiet: bool,

    /// Highlight SQL as it is typed
    #[arg(long)]
    pub color: bool,

    /// Rows in each batch
    #[arg(short, long)]
    pub batch_size: Option<NonZeroUsize>,

    /// Run large queries on these workers, or on all at dns://NAME:PORT; MRA_TOKEN has their token, if they need one
    #[arg(long, value_name = "URL,URL", value_delimiter = ',')]
    pub workers: Vec<String>,

    #[command(flatten)]
    pub limits: Limits,

    /// Report requests to object stores: disabled, summary or trace
    #[arg(long, default_value_t = InstrumentedObjectStoreMode::Disabled)]
    pub object_store_profiling: InstrumentedObjectStoreMode,
}

#[derive(Debug, clap::Args)]
pub struct Limits {
    /// The size of the memory pool, such as 512M or 10G [default: 80% of the machine's or the container's memory]
    #[arg(short, long, value_parser = bytes)]
    pub memory_limit: Option<usize>,

    /// How the memory pool is shared out: greedy or fair
    #[arg(long, default_value_t = PoolType::Greedy)]
    pub mem_pool_type: PoolType,

    /// How many of the largest users of memory an out-of-memory error lists
    #[arg(long, default_value_t = 3)]
    pub top_memory_consumers: usize,

    /// The most disk space that spilling may use, such as 10G [default: 100G]
    #[arg(short, long, value_parser = bytes)]
    pub disk_limit: Option<usize>,
}

impl Limits {
    pub fn runtime(&self) -> RuntimeEnvBuilder {
        let (pool_type, top_consumers) = (self.mem_pool_type.clone(), self.top_memory_consumers);
        mra_engine::Limits { memory: self.memory_limit, pool_type, top_consumers, disk: self.disk_limit }.runtime()
    }
}

#[derive(Debug, clap::Subcommand)]
pub enum Role {
    /// Run tasks for shells that list this process in --workers
    Worker(WorkerArgs),
    /// Run sqllogictest files, each in a session of its own
    Test(TestArgs),
}

#[derive(Debug, clap::Args)]
pub struct TestArgs {
    /// Files, and folders to search for .slt files
    #[arg(required = true, value_name = "PATH")]
    pub paths: Vec<PathBuf>,

    /// Rewrite the files' results with what the queries give
    #[arg(long)]
    pub complete: bool,

    /// Run large queries on these workers; MRA_TOKEN has their token, if they need one
    #[arg(long, value_name = "URL,URL", value_delimiter = ',')]
    pub workers: Vec<String>,

    #[command(flatten)]
    pub limits: Limits,
}

#[derive(Debug, clap::Args)]
pub struct WorkerArgs {
    /// The address to listen on; any but loopback needs a token in MRA_TOKEN
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7700")]
    pub listen: String,

    /// How many threads each step of a query uses [default: one for each core]
    #[arg(long)]
    pub threads: Option<NonZeroUsize>,

    #[command(flatten)]
    pub limits: Limits,
}

impl Args {
    pub fn is_interactive(&self) -> bool {
        self.command.is_empty() && self.file.is_empty()
    }
}

/// A value is a number only if it prints as it was typed, so that a code such as 007 stays text.
fn parameter(text: &str) -> Result<(String, ScalarValue), String> {
    fn exactly<T: std::str::FromStr + ToString + Into<ScalarValue>>(text: &str) -> Option<ScalarValue> {
        text.parse::<T>().ok().filter(|value| value.to_string() == text).map(Into::into)
    }
    let is_name =
        |(name, _): &(&str, &str)| !name.is_empty() && name.chars().all(|own| own.is_alphanumeric() || own == '_');
    let (name, value) =
        text.split_once('=').filter(is_name).ok_or("expected a name, = and a value, as in day=2025-03-01")?;
    let decimal = || exactly::<f64>(value.trim_end_matches('0').trim_end_matches('.')).filter(|_| value.contains('.'));
    let typed = exactly::<i64>(value).or_else(|| exactly::<bool>(value)).or_else(decimal);
    Ok((name.into(), typed.unwrap_or_else(|| value.into())))
}

fn duration(text: &str) -> Result<Duration, String> {
    let with_unit = [('s', 1.0), ('m', 60.0), ('h', 3600.0)]
        .into_iter()
        .find_map(|(unit, seconds)| Some((text.strip_suffix(unit)?, seconds)));
    let (count, seconds) = with_unit.unwrap_or((text, 1.0));
    let length = count.parse::<f64>().ok().and_then(|count| Duration::try_from_secs_f64(count * seconds).ok());
    length.filter(|length| !length.is_zero()).ok_or("expected a length of time, such as 90s, 5m or 2h".into())
}

/// Keeps SQL that opens with a `--` comment from being taken for a flag. No flag's name has white space.
pub fn shield_comment(argument: OsString) -> OsString {
    let is_comment = |text: &&str| {
        text.starts_with("--") && text.split('=').next().is_some_and(|name| name.contains(char::is_whitespace))
    };
    argument.to_str().filter(is_comment).map(|sql| format!(" {sql}").into()).unwrap_or(argument)
}
