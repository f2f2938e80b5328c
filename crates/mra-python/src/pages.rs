//! Results as pages and as sentences.

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::RecordBatch;
use mra_report::{Answer, Report, Style};
use pyo3::prelude::*;

/// A query, the first of its rows, and how to show them.
#[derive(FromPyObject)]
pub struct Shown {
    sql: String,
    rows: PyArrowType<RecordBatch>,
    total_rows: usize,
    title: Option<String>,
    sides: Option<[String; 2]>,
    formats: Vec<(String, String)>,
    notices: Vec<String>,
}

impl Shown {
    fn answer(&self) -> PyResult<Answer<'_>> {
        let style = Style::new(self.title.clone(), self.sides.clone(), self.formats.clone());
        let style = style.map_err(|fault| crate::errors::QueryError::new_err(format!("formats: {fault}")))?;
        Ok(Answer { sql: &self.sql, rows: &self.rows.0, total_rows: self.total_rows, style, notices: &self.notices })
    }
}

/// A page of several results.
#[pyfunction]
pub fn report(results: Vec<Shown>, title: Option<String>) -> PyResult<String> {
    let mut report = Report::titled(title);
    for result in &results {
        report.add_answer(&result.answer()?);
    }
    Ok(report.html())
}

/// The page for a notebook's cell.
#[pyfunction]
pub fn cell(result: Shown, shown: usize) -> PyResult<String> {
    Ok(result.answer()?.cell(shown))
}

/// The finding as text.
#[pyfunction]
pub fn summary(result: Shown) -> PyResult<String> {
    Ok(result.answer()?.summary())
}
