//! One region whose rows do not fit in memory, such as the population of a crawl that has spilled. They stream through its aggregates.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::EmitTo;
use itertools::Itertools;
use mra_cube::{Cube, Groups, Spec, array_bytes};

use super::compiled::CompiledCrawl;
use super::external_ranks;
use super::measures::Method;
use super::part::{Part, Searching};
use crate::error::Within;
use crate::expr::Over;
use crate::memory::{ALL_UNITS, ONE_SLICE};
use crate::physical::load::spilled::SpilledRows;

const ONE_CELL: &str = "the distinct values of one cell are larger than the memory pool allows; \
                        keep more dimensions, or raise datafusion.runtime.memory_limit";

impl<'a> Searching<'a> {
    /// All the `rows` as one region, whose `attributes` have one value each. Only its feature tables need to fit. It blocks.
    pub fn one_region(self, rows: &SpilledRows, attributes: &[usize]) -> Result<(Cube, Part<'a>)> {
        self.run.alone_if_short(|| self.try_one_region(rows, attributes))
    }

    fn try_one_region(self, rows: &SpilledRows, attributes: &[usize]) -> Result<(Cube, Part<'a>)> {
        let spec = Spec { tracks_rows: false, ..self.crawl.spec.keeping(attributes) };
        let (mut loaded, mut is_whole) = rows.load(attributes, spec.clone())?;
        let sorts_values = !is_whole && spec.partial_values().next().is_some() && !self.crawl.aggregates.lists_values();
        if sorts_values {
            drop(loaded);
            (loaded, is_whole) = rows.load(attributes, spec.without_values())?;
        }
        // Unequal values can have equal hashes, which no split tells apart.
        let is_mixed = attributes.iter().any(|&attribute| loaded.loader.cardinality(attribute) > 1);
        if !is_whole || (is_mixed && (self.crawl.spec.tracks_rows || sorts_values)) {
            return resources_err!("{}", if self.crawl.aggregates.lists_values() { ONE_CELL } else { ONE_SLICE });
        }
        if sorts_values {
            // The sort needs the memory of the rows that have not been merged yet.
            loaded.merge();
        }
        let (cube, mut part) = self.part(vec![loaded], false)?;
        let region = cube.population();
        let groups = part.groupings.iter().map(|grouping| Groups::new(&region, grouping.as_ref())).collect_vec();
        let mut known = match sorts_values {
            true => external_ranks::evaluate(&rows.files, self.crawl, &groups, self.run)?,
            false => vec![Vec::new(); groups.len()],
        };
        for ((feature, groups), known) in self.crawl.features.iter().zip(&groups).zip(&mut known) {
            for at in feature.measures.accumulations() {
                known.push((Method::Accumulated(at), self.accumulate(rows, at, &feature.keys, groups)?));
            }
        }
        part.known = known;
        Ok((cube, part))
    }

    /// Streams the rows through one accumulation. `groups` are those of the `keys` of one region.
    fn accumulate(self, rows: &SpilledRows, at: usize, keys: &[usize], groups: &Groups) -> Result<ArrayRef> {
        let CompiledCrawl { spec, aggregates, .. } = self.crawl;
        let (accumulation, columns) = (aggregates.accumulation(at), aggregates.operand_columns(at));
        let groups_of = groups.finder()?;
        let reservation = MemoryConsumer::new("CrawlExec").register(self.run.context.memory_pool());
        let mut accumulator = accumulation.accumulator()?;
        // An aggregate that counts on sorted rows gets them all at once.
        let (mut batches, mut members) = (Vec::new(), Vec::new());
        rows.read(&[], |batch| {
            let all = spec.keys_in(spec.partial_key().map(|key| batch.column(key)));
            let row_groups = groups_of(&keys.iter().map(|&key| Arc::clone(&all[key])).collect_vec(), batch.num_rows())?;
            let operands =
                &self.wholes.filled_in(self.crawl, at, &batch.columns()[spec.partial_width()..][columns.clone()])?;
            if accumulation.is_ordered() {
                let bytes: usize = operands.iter().map(|column| array_bytes(column)).sum();
                reservation.try_grow(2 * bytes + 32 * row_groups.len()).within(ONE_SLICE)?;
                batches.push(operands.to_vec());
                members.extend(row_groups);
                return Ok(());
            }
            accumulation.feed(accumulator.as_mut(), operands, &row_groups, groups.count())?;
            let has_units = accumulation.over().is_some_and(|over| over != Over::Rows);
            reservation.try_resize(accumulator.size()).within(if has_units { ALL_UNITS } else { ONE_SLICE })
        })?;
        if !accumulation.is_ordered() {
            return accumulator.evaluate(EmitTo::All);
        }
        let rows = (0..members.len() as u32).collect_vec();
        accumulation.evaluate(&accumulation.operands(&batches)?, &rows, &members, groups.count())
    }
}
