//! What the user is told of the files.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::common::DataFusionError;
use parking_lot::Mutex;

/// A folder's files often share a notice, so only this many of one table are shown.
const MOST_NOTICES: usize = 12;

type Tell = Arc<dyn Fn(&str) + Send + Sync>;

#[derive(Default)]
pub(crate) struct Messages {
    tell: Mutex<Option<Tell>>,
    told: Mutex<HashSet<String>>,
    /// For each table, its columns that a few values have made text, and a message on each.
    hints: Mutex<BTreeMap<String, Vec<(String, String)>>>,
}

impl std::fmt::Debug for Messages {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Messages").finish_non_exhaustive()
    }
}

impl Messages {
    pub fn send_to(&self, tell: Tell) {
        *self.tell.lock() = Some(tell);
    }

    pub fn tell(&self, table: &str, mut notices: Vec<String>) {
        notices.retain(|notice| self.told.lock().insert(notice.clone()));
        if notices.len() > MOST_NOTICES {
            // The commonest notice is of a total that was left out, and it must not hide a rarer one.
            notices.sort_by_key(|notice| notice.contains("': left out "));
            let more = notices.split_off(MOST_NOTICES).len();
            notices.push(format!("'{table}': {more} more notices; read a file by itself to see its own"));
        }
        notices.iter().for_each(|notice| self.send(notice));
    }

    pub fn send(&self, notice: &str) {
        let (tell, notice) = (self.tell.lock().clone(), notice.replace(char::is_control, " "));
        tell.map_or_else(|| eprintln!("Notice: {notice}"), |tell| tell(&notice));
    }

    pub fn remember(&self, table: &str, hints: Vec<(String, String)>) {
        self.hints.lock().insert(table.into(), hints);
    }

    pub fn explain(&self, error: DataFusionError, sql: &str) -> DataFusionError {
        let (message, lower, all) = (error.strip_backtrace(), sql.to_lowercase(), self.hints.lock());
        let is_named = |column: &str| {
            let is_letter = |c: char| c.is_alphanumeric() || c == '_';
            let is_word = |(at, name): (usize, &str)| {
                !lower[..at].ends_with(is_letter) && !lower[at + name.len()..].starts_with(is_letter)
            };
            lower.match_indices(&column.to_lowercase()).any(is_word)
        };
        // A query that names no file may read one through a view.
        let names_a_file = all.keys().any(|table| sql.contains(table));
        let tables = all.iter().filter(|(table, _)| !names_a_file || sql.contains(*table));
        let hint = tables.flat_map(|(_, hints)| hints).find(|(column, _)| is_named(column));
        match hint.filter(|_| ["Utf8", "String", "string '"].iter().any(|word| message.contains(word))) {
            Some((_, hint)) if message.contains("Internal error") => DataFusionError::Plan(hint.clone()),
            Some((_, hint)) => DataFusionError::Plan(format!("{hint}\n{}", error.find_root().message())),
            None => error,
        }
    }
}
