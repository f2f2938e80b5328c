//! Which records are totals, repeated headers or notes, and so no rows.
//!
//! In a table of over a million cells, totals are looked for only if up to 8 rows have no dimension at all, or one has
//! a label. That must be in its first two text columns, unless it has an empty field, is near the top, or stands among
//! dates or numbers.

use super::judge::{Judge, State};
use super::ledger::Ledger;
use crate::error::Result;
use crate::source::Stop;
use crate::{Options, Totals};

/// The lines to leave out, in order.
pub(super) fn left_out(
    ledger: &Ledger,
    options: &Options,
    stop: &Stop,
    notices: &mut Vec<String>,
) -> Result<Vec<usize>> {
    let (rows, mut judge) = (&ledger.rows, Judge::new(ledger));
    if ledger.is_full {
        notices.push("too many rows look like totals to check them; all were kept".into());
        return Ok(Vec::new());
    }
    let mut doubtful = if options.totals == Totals::Keep { Vec::new() } else { judge.all(stop)? };
    let mut sums = if options.totals == Totals::Keep { Vec::new() } else { judge.unlabelled() };
    if options.totals == Totals::Drop {
        doubtful.drain(..).chain(sums.drain(..)).for_each(|row| judge.states[row] = State::Total);
    }
    // Whoever counts the rows means the last one to be read.
    let is_counted = |row: usize| options.rows.is_some() && row + 1 == rows.len();
    let totals = Vec::from_iter((0..rows.len()).filter(|&row| judge.states[row] == State::Total && !is_counted(row)));
    let last_rows = rows.len() - rows.iter().rev().take_while(|row| row.is_like_a_note).count();
    let starts_notes = |&row: &usize| row > 0 && (rows[row].is_set_apart || judge.states[row - 1] == State::Total);
    let first_note =
        (last_rows..rows.len()).find(starts_notes).filter(|_| options.rows.is_none()).unwrap_or(rows.len());
    let lines = |chosen: &[usize]| Vec::from_iter(chosen.iter().map(|row| rows[*row].line));
    let notes = Vec::from_iter((first_note..rows.len()).filter(|row| judge.states[*row] != State::Total));
    let kinds = [
        (lines(&totals), "of totals", "; totals => 'keep' reads all"),
        (ledger.repeated_headers.clone(), "repeating the header", ""),
        (lines(&notes), "of notes below the table", ""),
    ];
    let told = kinds.iter().filter(|(lines, ..)| !lines.is_empty());
    notices.extend(
        told.map(|(lines, what, advice)| format!("left out {} {what} ({}){advice}", counted(lines), listed(lines))),
    );
    doubtful.retain(|row| *row < first_note);
    doubtful.sort_unstable();
    if let Some(sign) = doubtful.first().and_then(|row| rows[*row].sign.as_ref()) {
        let label = if sign.label.start.is_empty() { String::new() } else { format!("'{}', ", sign.label.start) };
        notices.push(format!(
            "kept {} that may hold totals ({label}{}), since no sum of other rows was found to agree; totals => 'drop' leaves such rows out",
            counted(&doubtful),
            listed(&lines(&doubtful))
        ));
    }
    if !sums.is_empty() {
        notices.push(format!(
            "kept {} that may hold totals ({}), whose numbers are sums of other rows; totals => 'drop' leaves such rows out",
            counted(&sums),
            listed(&lines(&sums))
        ));
    }
    let data = || (0..rows.len()).filter(|row| judge.states[*row] != State::Total && rows[*row].count > 0);
    if !totals.is_empty()
        && options.fill.is_empty()
        && 3 * data().filter(|row| rows[*row].starts_blank).count() > data().count()
    {
        let name = ledger.first_name();
        notices.push(format!(
            "column {name} is blank in many rows; if each continues the one above, pass fill => '{}'",
            name.replace('\'', "''")
        ));
    }
    let mut all = kinds.map(|(lines, ..)| lines).concat();
    all.sort_unstable();
    Ok(all)
}

fn counted(rows: &[usize]) -> String {
    if rows.len() == 1 { "1 row".into() } else { format!("{} rows", rows.len()) }
}

fn listed(lines: &[usize]) -> String {
    let first = Vec::from_iter(lines.iter().take(5).map(usize::to_string)).join(", ");
    format!("{} {first}{}", if lines.len() == 1 { "line" } else { "lines" }, if lines.len() > 5 { ", …" } else { "" })
}
