//! Drops the regions of a space that are sure to fail a predicate, before their rows are sorted.
//!
//! A predicate such as `n >= 100` reads a table that has one row for each region, so it can be tried long before the
//! large tables are built. A region is kept or dropped whole, and the predicate still runs afterwards and decides.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Result;
use itertools::Itertools;
use mra_cube::nested::group_by_slice;
use mra_cube::{GroupedRows, Grouper, Threads};

use super::batch::{Tables, assemble, batch_of, column};
use super::predicate::CompiledPredicate;
use super::run::Run;
use super::space_rows::{Destinations, SpaceRows};
use crate::logical::{Predicate, Represent, Times};

#[derive(Debug)]
pub(crate) struct SpacePruning {
    node: Represent,
    pub predicates: Vec<Predicate>,
    compiled: Vec<CompiledPredicate>,
    /// The feature tables that the predicates read.
    tables: SchemaRef,
    /// The blocks, with columns of the space, whose values in all the slices together a transformation needs.
    times: Vec<(usize, Vec<String>)>,
}

/// Rows, with all that can be known of them before the others are read.
pub(super) struct Surveyed {
    pub rows: SpaceRows,
    /// For each block, where the groups go.
    destinations: Vec<Destinations>,
    /// For each of the `tables`, the rows that it reads, and the group of each.
    tables: Vec<(RecordBatch, Vec<u32>)>,
    /// The rows grouped by each of the `times`.
    times: Vec<GroupedRows>,
}

/// For each block, the region of each group that it reads.
type Regions = Vec<Vec<Option<u32>>>;

impl SpacePruning {
    /// `None` if none of `predicates` can be tried early. `slices` is the schema that `node` gives.
    pub fn new(
        node: &Represent,
        slices: &Schema,
        predicates: &[Predicate],
        times: &[Times],
        session: &dyn Session,
    ) -> Result<Option<Self>> {
        let block = |name: &str| node.blocks.iter().find_position(|block| block.name == name);
        let is_small = |name: String| block(&name).is_some_and(|(_, block)| node.dimensions_of(block).is_empty());
        let is_early = |predicate: &&Predicate| {
            let mut parts = predicate.readings.iter().map(|reading| &reading.expr).chain([&predicate.expr]);
            (predicate.query.is_none() && predicate.attributes.is_empty())
                && predicate.features().all(is_small)
                && !parts.any(|part| part.is_volatile())
        };
        let predicates = predicates.iter().filter(is_early).cloned().collect_vec();
        let in_space = |Times { feature, columns, .. }: &Times| {
            let (position, block) = block(feature)?;
            let source = |name: &String| Some(block.columns.iter().find(|column| column.to == *name)?.from.clone());
            Some((position, columns.iter().map(source).collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())?))
        };
        // If a value is a region attribute, one row can belong to several regions.
        let has_values = node.sources.iter().any(|source| node.dimension(source).is_none());
        let Some(times) =
            times.iter().map(in_space).collect::<Option<_>>().filter(|_| !has_values && !predicates.is_empty())
        else {
            return Ok(None);
        };
        let tables = predicates.iter().flat_map(Predicate::features).unique().map(|name| slices.index_of(&name));
        let tables = Arc::new(slices.project(&tables.try_collect::<_, Vec<_>, _>()?)?);
        let compiled = predicates.iter().map(|each| CompiledPredicate::new(each, session, &tables)).try_collect()?;
        Ok(Some(Self { node: node.clone(), predicates, compiled, tables, times }))
    }

    pub(super) fn survey(&self, rows: SpaceRows) -> Result<Surveyed> {
        let relations = rows.relations(&self.node.relations)?;
        let destinations =
            self.node.blocks.iter().map(|block| Destinations::new(&self.node, block, &rows.keys, &relations));
        let destinations: Vec<Destinations> = destinations.try_collect()?;
        let of_table = |field: &FieldRef| {
            let mut is_read = vec![false; rows.grouped.groups];
            destinations[self.block(field.name())]
                .rows
                .values()
                .iter()
                .for_each(|&group| is_read[group as usize] = true);
            let read = rows.filter(&is_read)?;
            Result::<_>::Ok((read.all_values()?, read.grouped.of_row))
        };
        let by_time = |(_, names): &(usize, Vec<String>)| {
            let columns = |batch| names.iter().map(|name| column(batch, name).cloned()).try_collect();
            let batches: Vec<Vec<ArrayRef>> = rows.values.iter().map(columns).try_collect()?;
            let mut grouper = Grouper::new(batches[0].iter().map(|column| column.data_type()));
            batches.iter().try_for_each(|columns| grouper.push(columns))?;
            Result::<_>::Ok(grouper.into_groups())
        };
        Ok(Surveyed {
            tables: self.tables.fields().iter().map(of_table).try_collect()?,
            destinations,
            times: self.times.iter().map(by_time).try_collect()?,
            rows,
        })
    }

    /// For each of `parts`, which are all of the space, whether each of its groups is kept.
    pub(super) fn kept(&self, parts: &[Surveyed], run: &Run, threads: &Threads) -> Result<Vec<Vec<bool>>> {
        if parts.is_empty() {
            return Ok(Vec::new());
        }
        let (regions, count) = number_regions(parts, &self.node.regions.attributes, threads)?;
        let is_aligned = self.aligned(&regions, count);
        let slices = assemble(&self.tables, count, |field| self.table(field.name(), parts, &regions, count))?;
        let mut is_kept = is_aligned.clone();
        for predicate in &self.compiled {
            run.cancellation.check()?;
            // An earlier predicate may guard this one, so an error is for the later run to report.
            let Ok(passes) = predicate.passes(&slices, run) else { continue };
            is_kept.iter_mut().zip(&passes).for_each(|(is_kept, passes)| *is_kept &= passes == Some(true));
        }

        // The population must stay as it is: the empty region, whether there is any slice, and every time that some slice has.
        let needed = threads.map(parts.iter().zip(&regions), |(part, regions)| {
            run.cancellation.check().map(|()| self.needed(part, regions, &is_aligned))
        });
        let needed: Vec<usize> = needed.into_iter().flatten_ok().try_collect()?;
        let any_slice = is_aligned.iter().position(|&is_aligned| is_aligned);
        needed.into_iter().chain(any_slice).for_each(|region| is_kept[region] = true);
        run.counter("regions_pruned").add(is_kept.iter().filter(|&&is_kept| !is_kept).count());
        let groups_kept = |regions: &Regions| {
            let either =
                |one: Vec<bool>, other: Vec<bool>| one.iter().zip(other).map(|(&one, other)| one || other).collect();
            regions.iter().map(|of_block| among(of_block, &is_kept)).reduce(either).unwrap_or_default()
        };
        Ok(threads.map(&regions, groups_kept))
    }

    /// The empty region if `part` has it, and some slices that between them have all the times of its slices.
    fn needed(&self, part: &Surveyed, regions: &Regions, is_aligned: &[bool]) -> Vec<usize> {
        let empty = part.destinations.iter().zip(regions).filter_map(|(to, regions)| {
            let row = to.schemas.ids.values().iter().position(|&id| to.schemas.distinct[id as usize].is_empty())?;
            regions[to.rows.value(row) as usize]
        });
        let with_times = self.times.iter().zip(&part.times).flat_map(|((block, _), times)| {
            let chosen = part.rows.grouped.covering(times, &among(&regions[*block], is_aligned));
            chosen.into_iter().filter_map(|group| regions[*block][group as usize])
        });
        empty.chain(with_times).map(|region| region as usize).collect()
    }

    /// Whether each of `count` regions has rows in all the blocks that it needs to be a slice.
    fn aligned(&self, regions: &[Regions], count: usize) -> Vec<bool> {
        let mut is_aligned = vec![true; count];
        for block in self.node.blocks.iter().positions(|block| block.is_required) {
            let mut has_rows = vec![false; count];
            regions.iter().flat_map(|part| &part[block]).flatten().for_each(|&region| has_rows[region as usize] = true);
            is_aligned.iter_mut().zip(has_rows).for_each(|(is_aligned, has_rows)| *is_aligned &= has_rows);
        }
        is_aligned
    }

    /// The position of the block of this name.
    fn block(&self, name: &str) -> usize {
        self.node.blocks.iter().position(|block| block.name == name).unwrap_or_default()
    }

    /// The feature table of this name, for each of `count` regions.
    fn table(&self, name: &str, parts: &[Surveyed], regions: &[Regions], count: usize) -> Result<ArrayRef> {
        let (position, table) = (self.block(name), self.tables.index_of(name)?);
        let (batches, mut region_of_row) = (parts.iter().map(|part| &part.tables[table].0), Vec::new());
        for (part, regions) in parts.iter().zip(regions.iter().map(|part| &part[position])) {
            region_of_row.extend(part.tables[table].1.iter().filter_map(|&group| regions[group as usize]));
        }
        let ((ends, order), mut rows) =
            (group_by_slice(&region_of_row, count), concat_batches(&parts[0].tables[table].0.schema(), batches)?);
        if let Some(order) = order {
            rows = take_record_batch(&rows, &order)?;
        }
        let columns = self.node.columns_read(&self.node.blocks[position], &self.tables);
        let columns = columns.map(|read| Result::<_>::Ok((read.to.as_str(), Arc::clone(column(&rows, &read.from)?))));
        Tables::new(&ends, batch_of(region_of_row.len(), columns.try_collect()?)?)?.into_column()
    }
}

/// Gives equal regions one number in all the parts. Returns how many there are, too.
fn number_regions(parts: &[Surveyed], names: &[String], threads: &Threads) -> Result<(Vec<Regions>, usize)> {
    let columns = |to: &Destinations| {
        Ok([to.schemas.coded_schema_labels(names)?].into_iter().chain(to.attributes.iter().cloned()).collect())
    };
    let batches: Vec<Vec<ArrayRef>> =
        parts.iter().flat_map(|part| &part.destinations).map(columns).collect::<Result<_>>()?;
    let mut grouper = Grouper::new(batches[0].iter().map(|column| column.data_type()));
    grouper.push_all(&batches, threads)?;
    let all = grouper.into_groups();
    let mut rest = &all.of_row[..];
    let numbered = parts.iter().map(|part| {
        let rows = part.destinations.iter().map(|to| to.rows.len()).sum::<usize>();
        (part, rest.split_off(..rows).unwrap_or_default())
    });
    let regions = threads.map(numbered, |(part, numbers)| {
        let mut numbers = numbers.iter().copied();
        let of_groups = |to: &Destinations| {
            let mut regions = vec![None; part.rows.grouped.groups];
            to.rows.values().iter().for_each(|&group| regions[group as usize] = numbers.next());
            regions
        };
        part.destinations.iter().map(of_groups).collect()
    });
    Ok((regions, all.groups))
}

/// Whether each group has a region, and that is one of the `chosen`.
fn among(regions: &[Option<u32>], chosen: &[bool]) -> Vec<bool> {
    regions.iter().map(|region| region.is_some_and(|region| chosen[region as usize])).collect()
}
