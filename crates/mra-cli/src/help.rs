//! What `\h` says of MRA.

use datafusion::prelude::SessionContext;

/// The functions that the shell adds: each one's call, summary and example.
const OWN: [(&str, &str, &str); 12] = [
    (
        "read_csv(path, option => value, …)",
        "Reads text files, with options. `docs/files.md` lists them.",
        "SELECT * FROM read_csv('exports/*.csv', decimal => ',', totals => 'keep')",
    ),
    (
        "read_xlsx(path, option => value, …)",
        "Reads workbooks, with options. `docs/files.md` lists them.",
        "SELECT * FROM read_xlsx('budget.xlsx', sheet => 'Q3', range => 'B4:H')",
    ),
    (
        "read_delta(path, [version => n])",
        "Reads a version of a Delta table. Its path alone reads the current one. See `docs/sources.md`.",
        "SELECT * FROM read_delta('s3://lake/orders', version => 12)",
    ),
    (
        "read_iceberg(path or metadata file, [snapshot => id])",
        "Reads a snapshot of an Iceberg table. Its path alone reads the current one. See `docs/sources.md`.",
        "SELECT * FROM read_iceberg('warehouse/shop/orders', snapshot => 4857302211)",
    ),
    (
        "read_database(uri, table => 'name' or query => 'SELECT …', [driver => name or path])",
        "Reads a database through its ADBC driver. `${NAME}` in the URI comes from the environment. See `docs/sources.md`.",
        "SELECT * FROM read_database('postgresql://me:${PASSWORD}@db/shop', table => 'orders')",
    ),
    (
        "count_if(condition)",
        "Counts the rows for which a condition is true.",
        "SELECT count_if(value > 6) FROM range(10)",
    ),
    (
        "date_diff(unit, start, end)",
        "Counts the boundaries of a unit between two times.",
        "SELECT date_diff('month', DATE '2025-01-31', DATE '2025-02-01')",
    ),
    ("year(time)", "Gives the year.", "SELECT year(DATE '2025-02-03')"),
    ("quarter(time)", "Gives the quarter, from 1 to 4.", "SELECT quarter(DATE '2025-02-03')"),
    ("month(time)", "Gives the month, from 1 to 12.", "SELECT month(DATE '2025-02-03')"),
    ("day(time)", "Gives the day of the month.", "SELECT day(DATE '2025-02-03')"),
    ("dayname(time)", "Gives the day of the week in English.", "SELECT dayname(DATE '2025-02-03')"),
];

/// The reference for one function or transformation.
pub fn page(context: &SessionContext, name: &str) -> Option<String> {
    let name = name.trim_end_matches(';');
    let mut pages = datafusion_mra::transformation_pages(context)
        .into_iter()
        .chain(datafusion_mra::function_pages())
        .chain(own_pages());
    pages
        .find(|(title, _)| title.eq_ignore_ascii_case(name))
        .map(|(_, page)| page)
        .or_else(|| of_datafusion(context, &name.to_lowercase()))
}

fn own_pages() -> Vec<(String, String)> {
    let page = |(call, summary, example): (&str, &str, &str)| {
        let name = call.split('(').next().unwrap_or(call);
        (name.to_owned(), format!("## {name}\n\n`{call}`\n\n{summary}\n\n```sql\n{example};\n```\n"))
    };
    OWN.map(page).into()
}

fn of_datafusion(context: &SessionContext, name: &str) -> Option<String> {
    let state = context.state();
    let scalar = state.scalar_functions().get(name).and_then(|function| function.documentation());
    let about = scalar.or_else(|| state.aggregate_functions().get(name)?.documentation());
    let about = about.or_else(|| state.window_functions().get(name)?.documentation())?;
    Some(format!(
        "## {name}\n\n`{}`\n\n{}\n\n{}\n",
        about.syntax_example,
        about.description,
        about.sql_example.as_deref().unwrap_or("")
    ))
}

/// Each name with the first sentence of its page.
pub fn list(context: &SessionContext) -> String {
    let lines = |pages: Vec<(String, String)>| {
        let line = |(name, page): (String, String)| {
            // A page starts with its heading and its signature.
            let summary = page.split("\n\n").nth(2).unwrap_or_default().replace('\n', " ");
            format!("  {name:<23} {}\n", summary.split(". ").next().unwrap_or_default().trim().trim_end_matches('.'))
        };
        pages.into_iter().map(line).collect::<String>()
    };
    format!(
        "Functions\n{}\nSlice transformations\n{}\n\\h NAME describes one, and \\? lists the shell's commands.\n",
        lines([datafusion_mra::function_pages(), own_pages()].concat()),
        lines(datafusion_mra::transformation_pages(context))
    )
}
