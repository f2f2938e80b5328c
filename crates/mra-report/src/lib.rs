//! Query results as a self-contained HTML page with charts.
//!
//! The names and types of a result's columns decide its picture and its sentences. The query gives the words for its metric
//! and its sides, unless a [`Style`] does.

mod bars;
mod call;
mod finding;
mod frame;
mod incidents;
mod intervals;
mod marks;
mod numbers;
mod scale;
mod segments;
mod series;
mod style;
mod subject;
mod table;
mod text;
mod waterfall;

use arrow::array::RecordBatch;
pub use style::Style;

use crate::finding::Finding;
use crate::frame::Frame;
use crate::subject::Subject;
use crate::text::{capitalized, caption, clip, count, escape, note};

/// The most characters of a heading or a sentence, which may hold any value.
const MAX_SENTENCE: usize = 600;

/// A page of queries and their results, in the order in which they were added.
#[derive(Default)]
pub struct Report {
    title: Option<String>,
    /// The heading of each, and its HTML.
    sections: Vec<(String, String)>,
    /// The comments and the text of the statements since the last query.
    style: Style,
    earlier: String,
}

/// A query with its result.
pub struct Answer<'a> {
    /// The query, with any comments above it.
    pub sql: &'a str,
    /// The first rows. No more than [`Report::MAX_ROWS`] are read.
    pub rows: &'a RecordBatch,
    /// How many rows the result has.
    pub total_rows: usize,
    /// What overrides the comments.
    pub style: Style,
    /// What the query has warned of.
    pub notices: &'a [String],
}

/// An answer that has been read.
struct Reading {
    frame: Frame,
    subject: Subject,
    finding: Finding,
    /// What a reader must know beside the finding.
    notes: Vec<String>,
}

impl Answer<'_> {
    /// The finding in a few sentences of plain text.
    pub fn summary(&self) -> String {
        let reading = self.read(Style::default());
        [reading.finding.sentences, reading.notes].concat().join(" ")
    }

    /// A page for a notebook's cell: the finding, if the result has a picture, above its first `shown` rows.
    pub fn cell(&self, shown: usize) -> String {
        let (reading, listed) = (self.read(Style::default()), self.first(shown));
        let mut size = count(self.total_rows, "row");
        if listed.rows < self.total_rows {
            size += &format!("; the table has the first {}", listed.rows);
        }
        let title = self.style.title.as_ref().map(|title| format!("<h2>{}</h2>", escape(title))).unwrap_or_default();
        let finding = if reading.finding.picture.is_empty() { String::new() } else { reading.html() };
        page("Result", &format!("{title}{finding}{}{}", caption(&size), table::draw(&listed, &reading.subject)))
    }

    fn first(&self, count: usize) -> Frame {
        Frame::new(&self.rows.slice(0, self.rows.num_rows().min(count)))
    }

    fn read(&self, inherited: Style) -> Reading {
        let (commented, sql) = Style::above(self.sql);
        let (style, frame) = (self.style.clone().or(commented).or(inherited), self.first(Report::MAX_ROWS));
        let faults = style.faults.iter().map(|fault| format!("In the query's comment: {fault}."));
        let notes =
            self.notices.iter().filter_map(|notice| warning(notice, style.sides.as_ref())).chain(faults).collect();
        let title = style.title.clone();
        let subject = Subject::new(sql, &frame, style);
        let mut finding = Finding::of(&frame, self.total_rows.max(self.rows.num_rows()), &subject);
        finding.heading = title.unwrap_or_else(|| capitalized(&finding.heading));
        Reading { frame, subject, finding, notes }
    }
}

impl Reading {
    fn html(&self) -> String {
        let sentences = Vec::from_iter(self.finding.sentences.iter().map(|sentence| clip(sentence, MAX_SENTENCE)));
        let lead = sentences.split_first().map(|(first, rest)| format!("<b>{first}</b> {}", rest.join(" ")));
        let notes = String::from_iter(self.notes.iter().map(|text| note(text)));
        format!("<p class=\"lead\">{}</p>{notes}{}", lead.unwrap_or_default(), self.finding.picture)
    }
}

impl Report {
    /// The most rows of a result that the page shows.
    pub const MAX_ROWS: usize = 5000;

    /// A page with a title above its results.
    pub fn titled(title: Option<String>) -> Self {
        Self { title, ..Self::default() }
    }

    /// Adds a query with its result.
    pub fn add_answer(&mut self, answer: &Answer) {
        let reading = answer.read(std::mem::take(&mut self.style));
        let (size, table) = (count(reading.frame.rows, "row"), table::draw(&reading.frame, &reading.subject));
        let rows = match (reading.frame.rows, reading.finding.picture.is_empty()) {
            (0, _) => String::new(),
            (_, true) => table,
            (_, false) => format!("<details><summary>Table of {size}</summary>{table}</details>"),
        };
        self.add(&reading.finding.heading, &(reading.html() + &rows), answer.sql);
    }

    /// Notes a statement that gives no result, such as `CREATE VIEW`. Its comments go to the next query, after that one's own.
    pub fn add_statement(&mut self, sql: &str) {
        let (style, sql) = Style::above(sql);
        self.style = style.or(std::mem::take(&mut self.style));
        // Any other statement may hold a password or a key.
        let mut words = sql.split_whitespace().take(5).take_while(|word| !word.eq_ignore_ascii_case("external"));
        if words.any(|word| ["view", "prepare"].iter().any(|shown| word.eq_ignore_ascii_case(shown))) {
            self.earlier += &format!("{sql};\n");
        }
    }

    /// Adds a query that failed.
    pub fn add_error(&mut self, sql: &str, message: &str) {
        let title = Style::above(sql).0.or(std::mem::take(&mut self.style)).title;
        let body = format!("<pre class=\"error\"><b>Failed</b>\n{}</pre>", escape(message));
        self.add(title.as_deref().unwrap_or("A query that failed"), &body, sql);
    }

    /// The whole page. It has no scripts, and loads nothing.
    pub fn html(&self) -> String {
        let body = String::from_iter(self.sections.iter().map(|(_, section)| section.as_str()));
        let title = self.title.as_deref().map(escape);
        match (title, &self.sections[..]) {
            (None, [(heading, _)]) => page(heading, &body),
            (title, sections) => {
                let title = title.unwrap_or_else(|| "Findings".into());
                let body = if sections.is_empty() { "<p>No queries.</p>" } else { &body };
                page(&title, &format!("<h1>{title}</h1>\n{body}"))
            }
        }
    }

    fn add(&mut self, heading: &str, body: &str, sql: &str) {
        let (heading, sql) = (clip(heading, MAX_SENTENCE), std::mem::take(&mut self.earlier) + Style::above(sql).1);
        let sql = format!("<details><summary>SQL</summary><pre class=\"sql\">{}</pre></details>", escape(&sql));
        let section = format!("<section><h2>{heading}</h2>\n{body}\n{sql}</section>\n");
        self.sections.push((heading, section));
    }
}

/// A function's notice as a sentence. Those of files name paths, and the finding says itself that no segment stands out.
fn warning(notice: &str, sides: Option<&[String; 2]>) -> Option<String> {
    let (function, text) = notice.split_once(": ")?;
    let is_for_readers =
        function.chars().all(|c| c.is_ascii_lowercase() || c == '_') && !text.starts_with("no segment");
    let text = sides.map_or(text.into(), |[control, test]| {
        Vec::from_iter(text.split("the control side").map(|part| part.replace("the test side", test))).join(control)
    });
    is_for_readers.then(|| format!("{}.", capitalized(text.trim_end_matches('.'))))
}

/// Both are HTML already.
fn page(title: &str, body: &str) -> String {
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <title>{title}</title>\n<style>\n{}</style></head>\n<body>{body}</body></html>\n",
        include_str!("page.css")
    )
}
