//! Which records are totals, repeated headers or notes, and so no rows.
//!
//! A total has a *sign*, which is a label or blank dimensions, and numbers that are the sum of a *scope* of other rows.
//! Rows with the same kind of sign are judged as a *group*, the finest first:
//!
//! ```text
//! North  Lamp  1
//! North  Desk  2
//! North        3   the rows that have its region
//! South  Lamp  4
//! South        4   one row is no evidence, but the rest of its group is
//! Total        7   all the rows
//! ```

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::labels::{Strength, starts_with_word};
use super::ledger::{Ledger, Sign, hash};
use crate::error::Result;
use crate::source::Stop;
use crate::{Options, Totals};

/// Totals without a sure label must cover this share of the rows between them, which chance agreements do not.
const LEAST_COVERED: f64 = 0.8;
/// Rounding may make a total differ from its sum by up to this share.
const MOST_ROUNDING: f64 = 0.005;
/// The most numeric columns that are tried as keys, such as a year.
const MOST_NUMERIC_KEYS: usize = 3;
const MOST_LEVELS: usize = 5;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Data,
    Pending,
    Total,
    /// It has a sign, but its numbers do not agree.
    Kept,
}

#[derive(Clone, Default)]
struct Sum {
    rows: usize,
    numbers: Vec<f64>,
}

/// For each row of a group, the sum of some other rows. The measures in `keys` have chosen those rows.
struct Scope {
    sums: Vec<Sum>,
    keys: Vec<usize>,
}

struct Judge<'a> {
    ledger: &'a Ledger<'a>,
    states: Vec<State>,
    /// For each measure, the value of its last digit.
    units: Vec<f64>,
}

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
    if options.totals == Totals::Drop {
        doubtful.drain(..).for_each(|row| judge.states[row] = State::Total);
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

impl<'a> Judge<'a> {
    fn new(ledger: &'a Ledger) -> Self {
        let unit = |measure: usize| {
            let is_multiple = |unit: f64, row: usize| {
                let units = ledger.numbers(row)[measure] / unit;
                units.is_nan() || (units - units.round()).abs() < 1e-4
            };
            [1.0, 0.1, 0.01, 1e-3, 1e-4]
                .into_iter()
                .find(|unit| (0..ledger.rows.len()).all(|row| is_multiple(*unit, row)))
        };
        let units = (0..ledger.measures.len()).map(|measure| unit(measure).unwrap_or(1e-5)).collect();
        Self { ledger, states: vec![State::Data; ledger.rows.len()], units }
    }

    fn sign(&self, row: usize) -> Option<&'a Sign> {
        self.ledger.rows[row].sign.as_deref()
    }

    /// Settles every row's state, and returns the kept rows of which the user should hear.
    fn all(&mut self, stop: &Stop) -> Result<Vec<usize>> {
        let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
        for row in 0..self.states.len() {
            self.states[row] = match self.sign(row) {
                Some(Sign { strength: Some(Strength::Result | Strength::Average), .. }) => State::Kept,
                Some(sign) => {
                    groups.entry((sign.open.len(), sign.strength, &sign.open)).or_default().push(row);
                    State::Pending
                }
                None => State::Data,
            };
        }
        let derived = Vec::from_iter((0..self.states.len()).filter(|row| self.states[*row] == State::Kept));
        // Ordinary NULLs add up to far less than the other rows do.
        let data = self.sum((0..self.states.len()).filter(|row| self.states[*row] == State::Data));
        groups.retain(|(_, strength, _), rows| {
            let is_large = |(own, all): (&f64, &f64)| *all != 0.0 && 2.0 * own.abs() >= all.abs();
            let may_be_totals = *strength > Some(Strength::Weak)
                || self.sum(rows.iter().copied()).numbers.iter().zip(&data.numbers).any(is_large);
            rows.iter().filter(|_| !may_be_totals).for_each(|row| self.states[*row] = State::Data);
            may_be_totals
        });
        let mut doubtful = Vec::new();
        for ((open, strength, _), group) in &groups {
            stop.check()?;
            let (is_strong, is_grand) = (*strength > Some(Strength::Weak), *open == self.ledger.dimensions.len());
            let agreed = self.agreed(group, *strength);
            let is_odd = agreed.contains(&true)
                || group.iter().all(|row| self.sign(*row).is_some_and(|sign| starts_with_word(&sign.label.start)))
                || (is_grand && *group == [self.states.len() - 1]);
            for (&row, is_agreed) in group.iter().zip(agreed) {
                self.states[row] = if is_agreed { State::Total } else { State::Kept };
                doubtful.extend((!is_agreed && (is_strong || is_odd)).then_some(row));
            }
        }
        // A grand total may include a company named Total. One that has no numbers has nothing to disagree with.
        let others = self.sum((0..self.states.len()).filter(|row| self.states[*row] != State::Total));
        let has_totals = self.states.contains(&State::Total);
        doubtful.retain(|&row| {
            let own = self.sum([row].into_iter());
            let rest = Sum {
                rows: others.rows - own.rows,
                numbers: others.numbers.iter().zip(&own.numbers).map(|(all, own)| all - own).collect(),
            };
            let is_grand = self.sign(row).is_some_and(|sign| sign.open.len() == self.ledger.dimensions.len());
            let is_sure = self.sign(row).is_some_and(|sign| sign.strength == Some(Strength::Sure));
            let is_empty = if is_sure && has_totals {
                own.numbers.iter().all(|number| *number == 0.0)
            } else {
                is_grand && own.rows == 0
            };
            let is_total = is_empty || (is_grand && rest.rows > 1 && self.agrees(row, &rest, &[], 2));
            self.states[row] = if is_total { State::Total } else { State::Kept };
            !is_total
        });
        if let [grand] = doubtful[..]
            && let Some(heads) = self.heads_of_groups(grand)
        {
            heads.into_iter().chain(doubtful.drain(..)).for_each(|row| self.states[row] = State::Total);
        }
        let (has_totals, mut mean) = (self.states.contains(&State::Total), data);
        mean.numbers.iter_mut().for_each(|sum| *sum /= mean.rows as f64);
        for row in derived {
            let is_average = self.sign(row).is_some_and(|sign| {
                sign.strength == Some(Strength::Average) && sign.open.len() == self.ledger.dimensions.len()
            });
            match is_average && has_totals && self.agrees(row, &mean, &[], 2) {
                true => self.states[row] = State::Total,
                false => doubtful.extend(has_totals.then_some(row)),
            }
        }
        Ok(doubtful)
    }

    /// A compact pivot table has each group's total above its rows, with nothing to tell them apart. The other rows then add
    /// up to the `grand` total once for each level.
    fn heads_of_groups(&self, grand: usize) -> Option<Vec<usize>> {
        let rows =
            Vec::from_iter((0..self.states.len()).filter(|row| *row != grand && self.states[*row] != State::Total));
        let all = self.sum(rows.iter().copied());
        let times = |(sum, total): (&f64, &f64)| {
            (2..=MOST_LEVELS).find(|levels| *total != 0.0 && (sum / total - *levels as f64).abs() < 1e-4)
        };
        let levels = all.numbers.iter().zip(self.ledger.numbers(grand)).find_map(times)?;
        let (mut rest, mut heads) = (&rows[..], Vec::new());
        self.take_group(grand, levels, &mut rest, &mut heads)?;
        (rest.is_empty() && heads.len() > 1).then_some(heads)
    }

    /// Takes rows off `rest` until they add up to `head`. Unless `levels` is 1, each is a head itself.
    fn take_group(&self, head: usize, levels: usize, rest: &mut &[usize], heads: &mut Vec<usize>) -> Option<()> {
        let mut sum = Sum::default();
        while sum.rows == 0 || !self.agrees(head, &sum, &[], 2) {
            let row = *rest.split_off_first()?;
            self.add(&mut sum, row);
            if levels > 1 {
                heads.push(row);
                self.take_group(row, levels - 1, rest, heads)?;
            }
        }
        Some(())
    }

    /// For each row of a group, whether it is a total.
    fn agreed(&self, group: &[usize], strength: Option<Strength>) -> Vec<bool> {
        let (mut best, is_strong) = (vec![false; group.len()], strength > Some(Strength::Weak));

        let least_agreed = if is_strong { 0.5 } else { LEAST_COVERED } * group.len() as f64;
        for with_kept in [false, true].into_iter().take(1 + usize::from(self.states.contains(&State::Kept))) {
            let is_data =
                |row: &usize| self.states[*row] == State::Data || (with_kept && self.states[*row] == State::Kept);
            let data = Vec::from_iter((0..self.states.len()).filter(is_data));
            let all: usize = data.iter().map(|row| self.ledger.rows[*row].count).sum();
            for Scope { sums, keys } in self.scopes(group, &data, is_strong) {
                let agrees = |(row, sum): (&usize, &Sum)| {
                    sum.rows > 0 && self.agrees(*row, sum, &keys, if is_strong { 4 } else { 2 })
                };
                let agreed = Vec::from_iter(group.iter().zip(&sums).map(agrees));
                let covered = || sums.iter().zip(&agreed).filter(|(_, is_agreed)| **is_agreed).map(|(sum, _)| sum.rows);
                // Of a company's rows or of NULLs, a few agree by chance, and most of all with just one other row.
                let is_shown = covered().any(|rows| rows > 1 || (is_strong && all == 1))
                    && covered().sum::<usize>() as f64 >= LEAST_COVERED * all as f64
                    && (covered().count() as f64 >= least_agreed || (is_strong && covered().any(|rows| rows == all)));
                if is_shown || strength == Some(Strength::Sure) {
                    best.iter_mut().zip(&agreed).for_each(|(best, is_agreed)| *best |= is_agreed);
                }
            }
        }
        best
    }

    /// Whether one in `share` of a row's numbers is its `sum`. The others may be ratios.
    fn agrees(&self, row: usize, sum: &Sum, keys: &[usize], share: usize) -> bool {
        let (mut compared, mut equal) = (0, 0);
        for (measure, (&own, &sum_of_rows)) in self.ledger.numbers(row).iter().zip(&sum.numbers).enumerate() {
            if !own.is_nan() && (own != 0.0 || sum_of_rows != 0.0) && !keys.contains(&measure) {
                let rounding = (self.units[measure] * (0.5 + (sum.rows as f64).sqrt())).min(MOST_ROUNDING * own.abs());
                // Whole numbers are mostly counts, which are not rounded unless the row says that it is a total.
                let is_labelled = self.sign(row).is_some_and(|sign| sign.strength > Some(Strength::Weak));
                let slack = if self.units[measure] < 1.0 || is_labelled { rounding } else { 0.0 };
                compared += 1;
                equal += usize::from((own - sum_of_rows).abs() <= slack + 1e-9 * own.abs());
            }
        }
        equal * share >= compared && (equal > 0 || self.ledger.rows[row].count > 0)
    }

    fn add(&self, sum: &mut Sum, row: usize) {
        sum.numbers.resize(self.units.len(), 0.0);
        if self.ledger.rows[row].count > 0 {
            sum.rows += self.ledger.rows[row].count;
            let numbers = sum.numbers.iter_mut().zip(self.ledger.numbers(row));
            numbers.filter(|(_, number)| !number.is_nan()).for_each(|(sum, number)| *sum += number);
        }
    }

    fn sum(&self, rows: impl Iterator<Item = usize>) -> Sum {
        let mut sum = Sum { rows: 0, numbers: vec![0.0; self.units.len()] };
        rows.for_each(|row| self.add(&mut sum, row));
        sum
    }

    fn scopes(&self, group: &[usize], data: &[usize], is_strong: bool) -> Vec<Scope> {
        let Some(Sign { open, .. }) = self.sign(group[0]) else { return Vec::new() };
        let mut scopes = vec![self.by_keys(group, data, Vec::new(), None)];
        let numeric = self.numeric_keys(group, data);
        scopes.extend(numeric.iter().map(|key| self.by_keys(group, data, vec![*key], None)));
        scopes.extend((numeric.len() > 1).then(|| self.by_keys(group, data, numeric, None)));
        if group.iter().any(|row| self.sign(*row).is_some_and(|sign| sign.subject.is_some())) {
            scopes.extend(open.iter().map(|dimension| self.by_keys(group, data, Vec::new(), Some(*dimension))));
        }
        let between = |start: usize, end: usize| {
            self.sum(
                data[data.partition_point(|row| *row < start)..data.partition_point(|row| *row < end)].iter().copied(),
            )
        };
        let signed = Vec::from_iter(
            (0..self.states.len()).filter(|row| matches!(self.states[*row], State::Pending | State::Total)),
        );
        for ends in [group, &signed] {
            let before = |row: usize| ends[..ends.partition_point(|end| *end < row)].last().map_or(0, |end| *end);
            let after = |row: usize| ends.get(ends.partition_point(|end| *end <= row)).map_or(usize::MAX, |end| *end);
            scopes.push(Scope { sums: group.iter().map(|&row| between(before(row), row)).collect(), keys: Vec::new() });
            scopes.push(Scope { sums: group.iter().map(|&row| between(row, after(row))).collect(), keys: Vec::new() });
        }
        scopes.extend(is_strong.then(|| Scope { sums: vec![between(0, usize::MAX); group.len()], keys: Vec::new() }));
        scopes
    }

    /// The rows that share a row's filled dimensions and numeric `keys`, and have its label's subject in the dimension `named`.
    fn by_keys(&self, group: &[usize], data: &[usize], keys: Vec<usize>, named: Option<usize>) -> Scope {
        let open = self.sign(group[0]).map_or(&[][..], |sign| &sign.open);
        let filled = Vec::from_iter((0..self.ledger.dimensions.len()).filter(|dimension| !open.contains(dimension)));
        let key = |row: usize, subject: Option<u64>| {
            let dimensions = filled.iter().map(|dimension| self.ledger.keys(row)[*dimension]);
            let numbers = keys.iter().map(|measure| self.ledger.numbers(row)[*measure].to_bits());
            dimensions.chain(numbers).chain(subject).fold(0, |key, next| hash((key, next)))
        };
        let own_key = |row: usize| key(row, named.and(self.sign(row).and_then(|sign| sign.subject)));
        let mut sums: HashMap<u64, Sum> = group.iter().map(|row| (own_key(*row), Sum::default())).collect();
        for &row in data {
            if let Some(sum) = sums.get_mut(&key(row, named.map(|dimension| self.ledger.keys(row)[dimension]))) {
                self.add(sum, row);
            }
        }
        Scope { sums: group.iter().map(|row| sums[&own_key(*row)].clone()).collect(), keys }
    }

    /// The columns of few whole numbers, in which the group has only values that other rows have.
    fn numeric_keys(&self, group: &[usize], data: &[usize]) -> Vec<usize> {
        let is_key = |measure: &usize| {
            let value = |row: &usize| self.ledger.numbers(*row)[*measure].to_bits();
            let known: HashSet<u64> = data.iter().map(value).collect();
            2 * known.len() <= data.len() && group.iter().all(|row| known.contains(&value(row)))
        };
        let whole = (0..self.units.len()).filter(|measure| self.units[*measure] == 1.0);
        whole.filter(is_key).take(MOST_NUMERIC_KEYS.min(self.units.len() - 1)).collect()
    }
}
