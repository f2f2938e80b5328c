//! What Tab completes: paths in quotes, and elsewhere functions, tables and columns.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use datafusion::prelude::SessionContext;
use datafusion::sql::sqlparser::keywords::RESERVED_FOR_IDENTIFIER;

/// The names that a session knows.
#[derive(Default)]
pub struct Names(BTreeSet<String>);

static RESERVED: LazyLock<Vec<String>> =
    LazyLock::new(|| RESERVED_FOR_IDENTIFIER.iter().map(|keyword| format!("{keyword:?}").to_lowercase()).collect());

fn is_letter(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// A name as it must be typed.
fn typed(name: &str) -> String {
    let is_plain =
        name.chars().all(is_letter) && !name.starts_with(char::is_numeric) && !RESERVED.contains(&name.to_lowercase());
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

impl Names {
    /// The functions, the tables and their columns, and the columns of the files that have been read.
    pub async fn of(context: &SessionContext, files: &mra_files::Files) -> Self {
        let state = context.state();
        let own = datafusion_mra::function_pages().into_iter().chain(datafusion_mra::transformation_pages(context));
        let functions = state
            .scalar_functions()
            .keys()
            .chain(state.aggregate_functions().keys())
            .chain(state.window_functions().keys());
        let functions = functions.chain(state.table_functions().keys()).cloned().chain(own.map(|(name, _)| name));
        let functions = functions.chain(
            ["cube", "rollup", "bins", "read_csv", "read_xlsx", "read_delta", "read_iceberg", "read_database"]
                .map(Into::into),
        );
        let mut names: BTreeSet<String> =
            functions.filter(|name| !name.starts_with("__")).map(|name| name + "(").collect();
        names.extend(files.column_names().iter().map(|name| typed(name)));
        let defaults = &state.config_options().catalog;
        if let Some(schema) =
            context.catalog(&defaults.default_catalog).and_then(|catalog| catalog.schema(&defaults.default_schema))
        {
            for name in schema.table_names() {
                let fields = schema.table(&name).await.ok().flatten().map(|table| table.schema().fields().clone());
                names.extend(fields.iter().flatten().map(|field| typed(field.name())));
                names.insert(if name.chars().any(char::is_uppercase) {
                    format!("\"{}\"", name.replace('"', "\"\""))
                } else {
                    typed(&name)
                });
            }
        }
        Self(names)
    }

    /// Where the word at the end of `line` starts, and what could stand there.
    pub fn complete(&self, line: &str) -> (usize, Vec<String>) {
        let mut quote = None;
        for (at, c) in line.char_indices().filter(|(_, c)| ['\'', '"'].contains(c)) {
            quote = match quote {
                None => Some((at, c)),
                Some((_, open)) => quote.filter(|_| open != c),
            };
        }
        let start = match quote {
            Some((at, '\'')) => return paths(line, at + 1),
            Some((at, _)) => at,
            None if line.starts_with("\\i ") => return paths(line, 3),
            None => line.trim_end_matches(is_letter).len(),
        };
        let wanted = line[start..].trim_start_matches('"').to_lowercase();
        let fits =
            |name: &&String| start < line.len() && name.trim_start_matches('"').to_lowercase().starts_with(&wanted);
        (start, self.0.iter().filter(fits).cloned().collect())
    }
}

/// The files and folders that the path from `start` on could be.
fn paths(line: &str, start: usize) -> (usize, Vec<String>) {
    let (folder, wanted) = line[start..].split_at(line[start..].rfind('/').map_or(0, |slash| slash + 1));
    let entries =
        std::fs::read_dir(std::path::Path::new(".").join(datafusion_cli::catalog::substitute_tilde(folder.into())));
    let name = |entry: std::fs::DirEntry| {
        let name = entry
            .file_name()
            .into_string()
            .ok()
            .filter(|name| name.starts_with(wanted) && (wanted.starts_with('.') || !name.starts_with('.')))?;
        Some(name.replace('\'', "''") + if entry.path().is_dir() { "/" } else { "" })
    };
    let names: BTreeSet<String> = entries.into_iter().flatten().flatten().filter_map(name).collect();
    (start + folder.len(), names.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn functions_tables_columns_and_paths_are_completed() {
        let engine = mra_engine::Engine::new(Default::default(), Default::default()).await.unwrap();
        let (context, files) = (engine.context().clone(), engine.files().clone());
        context.sql(r#"CREATE TABLE visits ("Home Country" TEXT, "Visitor" INT)"#).await.unwrap();
        context.sql("SELECT * FROM '../../docs/examples/flights.parquet'").await.unwrap();
        let names = Names::of(&context, &files).await;
        for (line, start, expected) in [
            ("FROM explain_", 5, &["explain_change(", "explain_metric("][..]),
            ("SELECT é, VIS", 11, &["Visitor", "visits"]),
            ("SELECT home", 7, &["\"Home Country\""]),
            ("SELECT \"home c", 7, &["\"Home Country\""]),
            ("SELECT 'x', dep_", 12, &["dep_delay"]),
            ("FROM 'sr", 6, &["src/"]),
            ("FROM 'src/comp", 10, &["completion.rs"]),
            ("SELECT ", 7, &[]),
        ] {
            assert_eq!(names.complete(line), (start, expected.iter().map(|name| name.to_string()).collect()), "{line}");
        }
    }
}
