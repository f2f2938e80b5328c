//! The files and folders that hold no data, by their names.

use mra_formats::Kind;

/// What programs keep beside their data.
const KNOWN_FOLDERS: [&str; 8] = [
    "_temporary",
    "_delta_log",
    "_change_data",
    "_spark_metadata",
    "_symlink_format_manifest",
    "_metadata",
    "__MACOSX",
    "__pycache__",
];

/// Why a file or folder is passed over.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Skip {
    /// Nobody would take it for data.
    Silently,
    /// Its name starts with `_`, as a marker's does.
    Underscore,
    /// It is named as prose is, and has the ending of a table.
    Readme,
    /// It is named as prose is, and ends in `.txt`.
    Text,
}

impl Skip {
    pub fn of(name: &str, is_folder: bool) -> Option<Self> {
        let (lower, is_data) = (name.to_lowercase(), Kind::named(name).is_some());
        if name.starts_with("~$")
            || lower.ends_with(".crc")
            || ["thumbs.db", "desktop.ini"].contains(&&*lower)
            || name.ends_with("$folder$")
        {
            return Some(Self::Silently);
        }
        if name.starts_with(['.', '_']) && !name.contains('=') {
            let may_be_data = if is_folder { !KNOWN_FOLDERS.contains(&name) } else { is_data };
            return Some(if name.starts_with('_') && may_be_data { Self::Underscore } else { Self::Silently });
        }
        match lower.split('.').next().filter(|_| !is_folder)? {
            "readme" | "license" | "licence" if !is_data => Some(Self::Silently),
            "readme" | "license" | "licence" if lower.ends_with(".txt") => Some(Self::Text),
            "readme" => Some(Self::Readme),
            _ => None,
        }
    }
}

/// The notices of what was `passed` over. A `README.txt` is told only if some `read` files end so too.
pub(crate) fn notices<'a>(
    table: &str,
    passed: &[(Skip, String)],
    mut read: impl Iterator<Item = &'a str>,
) -> Vec<String> {
    let reads_text = read.any(|name| name.to_lowercase().ends_with(".txt"));
    let named = |is_wanted: &dyn Fn(Skip) -> bool| {
        Vec::from_iter(passed.iter().filter(|(skip, _)| is_wanted(*skip)).map(|(_, name)| name.clone()))
    };
    let prose = named(&|skip| skip == Skip::Readme || (skip == Skip::Text && reads_text));
    let hidden = skipped(table, "whose name starts with _", named(&|skip| skip == Skip::Underscore));
    hidden.into_iter().chain(skipped(table, "that is named as a README or a licence is", prose)).collect()
}

pub(crate) fn skipped(name: &str, why: &str, files: Vec<String>) -> Option<String> {
    let more = if files.len() > 5 { format!(" and {} more", files.len() - 5) } else { String::new() };
    (!files.is_empty())
        .then(|| format!("'{name}': skipped each file {why}: {}{more}", files[..files.len().min(5)].join(", ")))
}
