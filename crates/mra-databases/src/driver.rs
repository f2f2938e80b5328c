//! Finds and loads ADBC drivers.

use std::collections::BTreeMap;
use std::path::PathBuf;

use adbc_core::LOAD_FLAG_DEFAULT;
use adbc_core::options::AdbcVersion;
use adbc_driver_manager::ManagedDriver;
use datafusion::common::{Result, plan_err};
use parking_lot::Mutex;

/// Only Apache's own packages are advised, since anyone could publish one of another name.
const ON_PYPI: [&str; 5] = ["bigquery", "flightsql", "postgresql", "snowflake", "sqlite"];

static FOLDERS: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());
/// A driver is never unloaded, since those that are written in Go crash then.
static LOADED: Mutex<BTreeMap<String, ManagedDriver>> = Mutex::new(BTreeMap::new());

/// Has the process look first for the drivers that pip has installed in these `folders`, such as those of Python's `sys.path`.
pub fn look_for_drivers_in(folders: Vec<PathBuf>) {
    *FOLDERS.lock() = folders;
}

/// The driver of a URI's `scheme`. SQLAlchemy writes its own driver after a `+`.
pub(crate) fn of_scheme(scheme: &str) -> String {
    match scheme.split('+').next().unwrap_or(scheme).to_lowercase().as_str() {
        "postgres" => "postgresql".into(),
        "grpc" => "flightsql".into(),
        "sqlserver" => "mssql".into(),
        other => other.into(),
    }
}

/// `name` is a driver's name, or the path of its library or its manifest.
pub(crate) fn load(name: &str) -> Result<ManagedDriver> {
    if let Some(driver) = LOADED.lock().get(name) {
        return Ok(driver.clone());
    }
    let (is_path, short) = (name.contains(['/', '\\', '.']), name.strip_prefix("adbc_driver_").unwrap_or(name));
    let library = format!("adbc_driver_{short}");
    let folders = FOLDERS.lock().clone().into_iter().chain(site_packages());
    let mut of_pip = folders.map(|folder| folder.join(&library).join(format!("lib{library}.so")));
    let of_pip = of_pip.find(|path| !is_path && path.is_absolute() && path.is_file());
    let (mut first_error, entry) = (None, name.contains("duckdb").then_some(&b"duckdb_adbc_init"[..]));
    for candidate in of_pip.into_iter().chain([name.into()]).chain((!is_path).then(|| library.into())) {
        // Only the later version of the API can cancel a query.
        for version in [AdbcVersion::V110, AdbcVersion::V100] {
            match ManagedDriver::load_from_name(&candidate, entry, version, LOAD_FLAG_DEFAULT, None) {
                Ok(driver) => return Ok(LOADED.lock().entry(name.into()).or_insert(driver).clone()),
                Err(error) => drop(first_error.get_or_insert(error.message)),
            }
        }
    }
    if is_path {
        return plan_err!("the driver '{name}' cannot be loaded: {}", first_error.unwrap_or_default());
    }
    let by_pip = match ON_PYPI.contains(&short) {
        true => format!("`pip install adbc-driver-{short}` in the Python environment that is active, or with "),
        false => String::new(),
    };
    plan_err!(
        "there is no ADBC driver for {short}. Install one with {by_pip}`dbc install {short}`, or give its library, \
         as driver => '/path/to/libadbc_driver_{short}.so'"
    )
}

/// Where pip installs in the environment that is active.
fn site_packages() -> impl Iterator<Item = PathBuf> {
    let roots = ["VIRTUAL_ENV", "CONDA_PREFIX"].into_iter().filter_map(std::env::var_os).map(PathBuf::from);
    roots
        .flat_map(|root| root.join("lib").read_dir())
        .flatten()
        .flatten()
        .map(|python| python.path().join("site-packages"))
}
