//! The rows of a change, added up by all their dimensions, and the method's further passes over those rows.

use mra_cube::{Block, Recoding, SumsByCodes};

use crate::columns::{Ranges, View};
use crate::method::tuning::UNIT_DIGITS;
use crate::method::{ByUnit, Dimension, Language, Question, Segment, Sides, Sums, Table, Taken, total};
use crate::reader::{Reader, added};
use crate::{Error, Result};

/// The groups that a hash of so many digits gives, and one for NULL.
const UNIT_GROUPS: usize = (1 << (4 * UNIT_DIGITS)) + 1;

/// Cells that are on neither side are left out.
pub(crate) struct Cells<'a, 'c> {
    pub reader: Reader<'a, 'c>,
    pub views: Vec<View>,
    dimensions: Vec<Dimension>,
    /// For each view, each cell's code.
    codes: Vec<Vec<u32>>,
    /// For each quantity, each cell's sums.
    pub sides: Vec<Vec<Sides>>,
    /// Each row's group of units, if they are known.
    units: Option<Recoding>,
}

impl<'a, 'c> Cells<'a, 'c> {
    /// Each of the change's dimensions has these `ranges`.
    pub fn new(reader: Reader<'a, 'c>, ranges: impl Iterator<Item = Ranges>) -> Result<Self> {
        let (change, mut views) = (reader.change, Vec::new());
        for (source, ranges) in ranges.enumerate() {
            views.extend(View::all_of(&reader, source, ranges)?);
        }
        // Rows that went to their side together are not independent, so a one-sided column is the unit if none is given.
        let (count, rows) =
            (|source: &usize| change.rows.values[*source].len(), reader.whole[0][0].rows + reader.whole[0][1].rows);
        let one_sided = views.iter().filter(|view| view.is_one_sided).map(|view| view.recoding.source);
        let unit = change.unit.or(one_sided.filter(|source| 2.0 * count(source) as f64 <= rows).min_by_key(count));
        let units = unit.map(|source| Recoding {
            source,
            codes: (0..count(&source)).map(|at| (at % UNIT_GROUPS) as u32).collect(),
        });
        let quantities = reader.quantities();
        let by = |views: &[View], most: usize| {
            let recodings = Vec::from_iter(views.iter().map(|view| view.recoding.clone()));
            change.rows.sums_by_codes(&recodings, (2 * quantities, most), |block, groups, sums| {
                reader.add(block, groups, sums)
            })
        };
        let SumsByCodes { mut codes, sums } = match by(&views, change.most_cells)? {
            Some(cells) => cells,
            None => {
                reader.narrow(&mut views)?;
                by(&views, usize::MAX)?.ok_or(Error::Stopped)?
            }
        };
        if let Some(at) = sums.iter().position(|sums| sums.n < 0.0) {
            let subject = if (at / 2).is_multiple_of(quantities) { "metric: its" } else { "factors: a" };
            return Err(Error::Input(format!("{subject} denominator is negative in some region")));
        }
        let (cells, has_rows) =
            (sums.as_chunks().0.chunks_exact(quantities), |cell: &&[Sides]| cell[0][0].rows + cell[0][1].rows > 0.0);
        for codes in &mut codes {
            let mut cells = cells.clone();
            codes.retain(|_| cells.next().as_ref().is_some_and(has_rows));
        }
        let sides = (0..quantities).map(|at| cells.clone().filter(has_rows).map(|cell| cell[at]).collect()).collect();
        Ok(Self { reader, dimensions: views.iter().map(View::dimension).collect(), views, codes, sides, units })
    }

    pub fn table(&self) -> Table<'_> {
        Table { dimensions: &self.dimensions, codes: &self.codes, cells: self.sides[0].len() }
    }

    /// What `ask` gets of the method.
    pub fn ask<T>(&self, language: Language, ask: impl FnOnce(&Question) -> Result<T>) -> Result<T> {
        let quantities =
            Vec::from_iter(self.reader.kinds.iter().zip(&self.sides).map(|(&kind, sides)| (kind, &sides[..])));
        let by_unit = self.units.as_ref().map(|unit| {
            move |quantity, taken: Taken, segments: &[Segment]| self.by_unit(unit, quantity, taken, segments)
        });
        let mut question = Question::new(self.table(), language, &quantities);
        question.units = by_unit.as_ref().map(|units| units as _);
        ask(&question)
    }

    /// For each of `segments` and then for the rest, its sums of each quantity.
    pub fn sums_of(&self, segments: &[Segment]) -> Vec<Vec<Sides>> {
        let partition = self.table().partition(segments, None);
        let of_part = |cells: &Vec<u32>| {
            self.sides.iter().map(|sides| total(cells.iter().map(|&cell| sides[cell as usize]))).collect()
        };
        partition.members.iter().chain([&partition.pool]).map(of_part).collect()
    }

    /// For each of a block's rows, the position of the first of `segments` that it fits, or else their number.
    pub fn owners(&self, block: &Block, segments: &[Segment]) -> Vec<u32> {
        let (codes, mut owners) = (self.codes_of(block, &[segments]), vec![segments.len() as u32; block.rows()]);
        let table = Table { dimensions: &self.dimensions, codes: &codes, cells: block.rows() };
        for (owner, rows) in (0..).zip(table.partition(segments, None).members) {
            rows.into_iter().for_each(|row| owners[row as usize] = owner);
        }
        owners
    }

    /// A block's codes in the views that `segments` speak of.
    fn codes_of(&self, block: &Block, segments: &[&[Segment]]) -> Vec<Vec<u32>> {
        let is_read =
            |at: usize| segments.iter().copied().flatten().flatten().any(|condition| condition.dimension == at);
        let codes = |(at, recoding): (usize, &Recoding)| if is_read(at) { block.codes(recoding) } else { Vec::new() };
        self.views.iter().map(|view| &view.recoding).enumerate().map(codes).collect()
    }

    /// One pass over the rows that are not `taken`, for the sums of each of `segments` and of its rest in each group of units.
    fn by_unit(&self, unit: &Recoding, quantity: usize, taken: Taken, segments: &[Segment]) -> Result<Vec<ByUnit>> {
        let (change, units) = (self.reader.change, unit.codes.len().min(UNIT_GROUPS));
        let add = |sums: &mut Vec<Sums>, block: &Block| {
            let (codes, sides, owners) =
                (self.codes_of(block, &[taken.segments, segments]), change.sides_of(block), block.codes(unit));
            let (table, rows) = (
                Table { dimensions: &self.dimensions, codes: &codes, cells: block.rows() },
                self.reader.sums_of(block, quantity, &sides),
            );
            let pool = table.partition(taken.segments, taken.without).pool;
            for (conditions, sums) in
                std::iter::once(&Segment::new()).chain(segments).zip(sums.chunks_exact_mut(2 * units))
            {
                for row in table.members(conditions, &pool).into_iter().map(|row| row as usize) {
                    let Some(side) = sides[row] else { continue };
                    let sum = &mut sums[2 * owners[row] as usize + usize::from(side)];
                    *sum = *sum + rows[row];
                }
            }
        };
        let sums = added(change.rows.fold(vec![Sums::default(); 2 * units * (1 + segments.len())], add)?);
        let (pool, each) = sums.as_chunks().0.split_at(units);
        let with_rest = |(own, all): (&Sides, &Sides)| [*own, [all[0] - own[0], all[1] - own[1]]];
        Ok(each.chunks_exact(units).map(|own| own.iter().zip(pool).map(with_rest).collect()).collect())
    }
}
