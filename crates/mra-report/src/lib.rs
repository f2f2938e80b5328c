//! Query results as a self-contained HTML page with charts.
//!
//! The names and types of a result's columns decide its picture: a waterfall, intervals, ranked bars, marks on time, series,
//! or only a table.

mod bars;
mod frame;
mod intervals;
mod marks;
mod scale;
mod series;
mod table;
mod text;
mod waterfall;

use arrow::array::RecordBatch;

use crate::frame::Frame;
use crate::text::{count, escape, note};

/// A page of queries and their results, in the order in which they were added.
#[derive(Default)]
pub struct Report {
    sections: Vec<String>,
    /// The heading and the text of the statements since the last query.
    heading: String,
    earlier: String,
}

impl Report {
    /// The most rows of a result that the page shows.
    pub const MAX_ROWS: usize = 5000;

    /// Adds a query with its result. `rows` are the first ones (at most [`Self::MAX_ROWS`]) of `total_rows`.
    pub fn add_result(&mut self, sql: &str, rows: &RecordBatch, total_rows: usize) {
        let total = total_rows.max(rows.num_rows());
        let frame = Frame::new(&rows.slice(0, rows.num_rows().min(Self::MAX_ROWS)));
        let mut body = String::new();
        if frame.rows < total {
            body += &note(&format!("Showing only the first {} of {}.", count(frame.rows, "row"), count(total, "row")));
        }
        if total == 0 {
            body += "<p class=\"caption\">No rows.</p>";
        } else {
            let (size, table) = (count(frame.rows, "row"), table::draw(&frame));
            body += &match picture(&frame) {
                Some(picture) => format!("{picture}<details><summary>Table of {size}</summary>{table}</details>"),
                None => format!("<p class=\"caption\">{size}</p>{table}"),
            };
        }
        self.add(sql, &body);
    }

    /// Notes a statement that gives no result, such as `CREATE VIEW`. Its heading goes to the next query, unless that has its own.
    pub fn add_statement(&mut self, sql: &str) {
        let (title, sql) = text::split_title(sql);
        if !title.is_empty() {
            self.heading = title;
        }
        // Any other statement may hold a password or a key.
        let mut words = sql.split_whitespace().take(5).take_while(|word| !word.eq_ignore_ascii_case("external"));
        if words.any(|word| ["view", "prepare"].iter().any(|shown| word.eq_ignore_ascii_case(shown))) {
            self.earlier += &format!("{sql};\n");
        }
    }

    /// Adds a query that failed.
    pub fn add_error(&mut self, sql: &str, message: &str) {
        self.add(sql, &format!("<pre class=\"error\"><b>Failed</b>\n{}</pre>", escape(message)));
    }

    /// The whole page. It has no scripts, and loads nothing.
    pub fn html(&self) -> String {
        let body = if self.sections.is_empty() { "<p>No queries.</p>".to_owned() } else { self.sections.concat() };
        page(&format!("<h1>Findings</h1>\n{body}"))
    }

    /// A page for a notebook's cell: the picture, if the result has one, above its first `shown` rows.
    pub fn cell(rows: &RecordBatch, total_rows: usize, shown: usize) -> String {
        let first = |count: usize| Frame::new(&rows.slice(0, rows.num_rows().min(count)));
        let (drawn, listed) = (first(Self::MAX_ROWS), first(shown));
        let mut size = count(total_rows, "row");
        let picture = (drawn.rows > 0).then(|| picture(&drawn)).flatten();
        if picture.is_some() && drawn.rows < total_rows {
            size += &format!("; the picture has the first {}", drawn.rows);
        }
        if listed.rows < total_rows {
            size += &format!("; the table has the first {}", listed.rows);
        }
        page(&format!("{}<p class=\"caption\">{size}</p>{}", picture.unwrap_or_default(), table::draw(&listed)))
    }

    fn add(&mut self, sql: &str, body: &str) {
        let (title, sql) = text::split_title(sql);
        let (heading, earlier) = (std::mem::take(&mut self.heading), std::mem::take(&mut self.earlier));
        let title = [title, heading].into_iter().find(|title| !title.is_empty());
        let title = title.map_or_else(|| format!("Query {}", self.sections.len() + 1), |title| escape(&title));
        let sql =
            format!("<details><summary>SQL</summary><pre class=\"sql\">{}</pre></details>", escape(&(earlier + sql)));
        self.sections.push(format!("<section><h2>{title}</h2>\n{body}\n{sql}</section>\n"));
    }
}

fn picture(frame: &Frame) -> Option<String> {
    [waterfall::draw, intervals::draw, bars::draw, marks::draw, series::draw]
        .into_iter()
        .find_map(|draw: fn(&Frame) -> _| draw(frame))
}

fn page(body: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>Findings</title>\n<style>\n{}</style></head>\n<body>{body}</body></html>\n",
        include_str!("page.css")
    )
}
