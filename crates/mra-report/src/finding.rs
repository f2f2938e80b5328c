//! What a result says, in words and as a picture.

use crate::frame::{Frame, within};
use crate::numbers::{Format, share, significant};
use crate::subject::Subject;
use crate::text::{count, listed};
use crate::{bars, incidents, intervals, marks, segments, series, waterfall};

/// So many columns of a lone row are read out.
const MOST_READ: usize = 6;

/// Every experiment has its split checked, so the customary alarm is a strict one (Fabijan and others, 2019).
const SPLIT_ALARM: f64 = 0.001;

pub struct Finding {
    /// Plain text, as the sentences are.
    pub heading: String,
    pub sentences: Vec<String>,
    /// HTML, or nothing if a table shows it best.
    pub picture: String,
}

impl Finding {
    /// `frame` has the first of `total` rows.
    pub fn of(frame: &Frame, total: usize, subject: &Subject) -> Self {
        let kinds =
            [waterfall::find, segments::find, incidents::find, intervals::find, bars::find, marks::find, series::find];
        let found = kinds.into_iter().filter(|_| frame.rows > 0).find_map(|find| find(frame, subject));
        let mut found = found
            .or_else(|| of_profile(frame).or_else(|| of_split(frame)))
            .unwrap_or_else(|| of_table(frame, total, subject));
        if frame.rows < total {
            let (shown, total) = (count(frame.rows, "row"), count(total, "row"));
            found.sentences.push(format!("This covers only the first {shown} of {total}."));
        }
        found
    }
}

fn of_profile(frame: &Frame) -> Option<Finding> {
    let (names, notes) = (frame.column("column_name")?, frame.column("note")?);
    let noted = (0..frame.rows).filter_map(|row| Some(format!("{}: {}", names.text(row)?, notes.text(row)?)));
    let noted = Vec::from_iter(noted);
    let first = format!("There is a note on {} of {}.", noted.len(), count(frame.rows, "column"));
    let sentences = [first].into_iter().chain(noted.into_iter().take(MOST_READ)).collect();
    Some(Finding { heading: "What the table holds".into(), sentences, picture: String::new() })
}

/// That of `sample_ratio`, which tells of the region that is furthest from the plan.
fn of_split(frame: &Frame) -> Option<Finding> {
    let (arms, p_values) = (frame.column("furthest_arm"), frame.numeric("p_value")?);
    let shares = arms.and(frame.numeric("share")).or(frame.numeric("test_count").and(frame.numeric("test_share")))?;
    let known = (0..frame.rows).filter_map(|row| Some((row, p_values.number(row)?)));
    let (row, p_value) = known.min_by(|a, b| a.1.total_cmp(&b.1))?;
    let verdict = match p_value < SPLIT_ALARM {
        true => "The split is not as planned, so a test there cannot be trusted",
        false => "The split raises no alarm",
    };
    let sentence = format!(
        "{verdict}: {}{} has {} (p = {}, and the usual alarm is {SPLIT_ALARM}).",
        arms.and_then(|arms| arms.text(row)).unwrap_or("the test side"),
        within(&frame.labels(arms)[row]),
        share(shares.number(row)?),
        significant(p_value, 2),
    );
    Some(Finding { heading: "The split between the arms".into(), sentences: vec![sentence], picture: String::new() })
}

fn of_table(frame: &Frame, total: usize, subject: &Subject) -> Finding {
    let names = frame.columns.iter().map(|column| column.name.trim_start_matches('_').replace('_', " "));
    let names = Vec::from_iter(names);
    let read_out = |(column, name): (&crate::frame::Column, &String)| {
        let value = match column.number(0).filter(|_| column.is_amount()) {
            Some(value) => subject.given_format(column).unwrap_or(&Format::default()).write(value),
            None => column.text(0).unwrap_or("NULL").into(),
        };
        format!("{name} is {value}")
    };
    let sentence = match total {
        0 => "No rows.".into(),
        1 if frame.rows == 1 && names.len() <= MOST_READ => {
            listed(frame.columns.iter().zip(&names).map(read_out), MOST_READ) + "."
        }
        _ => format!("The result has {}.", count(total, "row")),
    };
    let (heading, sentence) = match (total, subject.call.function) {
        (0, "incidents") => (format!("Incidents in {}", subject.metric()), "The query found no incident.".into()),
        (0, "root_causes") => (format!("What moved {}", subject.metric()), "No region stands out.".into()),
        _ => (listed(names.into_iter(), 4), sentence),
    };
    Finding { heading, sentences: vec![sentence], picture: String::new() }
}
