//! The cells of a table, and how segments divide them. A cell belongs to the first segment that it fits.

use super::condition::{Condition, Dimension, Segment, is_part};

/// A table, grouped by all its dimensions into *cells*.
pub struct Table<'a> {
    /// What can be said of each column of `codes`.
    pub dimensions: &'a [Dimension],
    /// For each dimension, each cell's code.
    pub codes: &'a [Vec<u32>],
    /// How many cells there are.
    pub cells: usize,
}

/// The cells that belong to some segments, but for the one that it is `without`.
#[derive(Clone, Copy)]
pub struct Taken<'a> {
    pub segments: &'a [Segment],
    pub without: Option<usize>,
}

/// The cells that are searched or tested, and those of each group that has a change of its own. Each list is in ascending order.
pub struct Partition<'a> {
    pub taken: Taken<'a>,
    pub members: Vec<Vec<u32>>,
    pub pool: Vec<u32>,
}

/// The first later segment that the one at `position` is a part of.
pub(super) fn parent_of(segments: &[Segment], position: usize) -> Option<usize> {
    (position + 1..segments.len()).find(|&later| is_part(&segments[position], &segments[later]))
}

impl Table<'_> {
    /// Those of `cells` that meet all the `conditions`.
    pub fn members(&self, conditions: &[Condition], cells: &[u32]) -> Vec<u32> {
        let Some((Condition { dimension, test }, further)) = conditions.split_first() else { return cells.to_vec() };
        let holds = Vec::from_iter((0..self.dimensions[*dimension].codes).map(|code| test.holds(code)));
        let (codes, mut members, mut count) = (&self.codes[*dimension], vec![0; cells.len()], 0);
        for &cell in cells {
            members[count] = cell;
            count += usize::from(holds[codes[cell as usize] as usize]);
        }
        self.members(further, &members[..count])
    }

    /// The pool is the rest. The segment that it is `without` joins that, unless it is a part of a later one: the pool is then those two.
    pub fn partition<'a>(&self, segments: &'a [Segment], without: Option<usize>) -> Partition<'a> {
        let (mut pool, mut members) = (Vec::from_iter(0..self.cells as u32), Vec::new());
        for segment in segments {
            let [own, rest] = self.split(segment, &pool);
            members.push(own);
            pool = rest;
        }
        if let Some(at) = without {
            if let Some(parent) = parent_of(segments, at) {
                std::mem::swap(&mut pool, &mut members[parent]);
            }
            pool.extend(members.remove(at));
            pool.sort();
        }
        Partition { taken: Taken { segments, without }, members, pool }
    }

    /// Those of `cells` that are in `segment`, and the others.
    pub fn split(&self, segment: &[Condition], cells: &[u32]) -> [Vec<u32>; 2] {
        let members = self.members(segment, cells);
        let mut left = members.iter().peekable();
        let others = cells.iter().copied().filter(|cell| left.next_if_eq(&cell).is_none()).collect();
        [members, others]
    }
}

impl Partition<'_> {
    /// The conditions of the segment that the pool is, or none if it is the rest.
    pub(super) fn parent(&self) -> &[Condition] {
        let Taken { segments, without } = self.taken;
        without.and_then(|at| parent_of(segments, at)).map_or(&[], |parent| &segments[parent])
    }

    pub(super) fn groups(&self) -> Vec<&[u32]> {
        self.members.iter().map(Vec::as_slice).collect()
    }
}
