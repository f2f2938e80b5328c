//! Runs [`RootCauses`]: `mra-stats` weighs the regions that the lattice search proposes.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, sort_to_indices, take, take_record_batch};
use datafusion::common::cast::as_float64_array;

use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::Distribution;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{BestRegions, RowSchemas, Stopped, codes_of};
use mra_stats::causes::{Cause, Cells, Region, Scoring, Sums, are_nested, covers, root_causes};
use mra_stats::formula::{self, Formula, mean_gradient};

use super::batch::{assemble, column};
use crate::logical::RowTerm::{Denominator, Negative, Positive};

use super::run::{Batches, Run, blocking};
use super::search_metrics::SearchMetrics;
use super::size::batch_bytes;
use super::unary::{Base, UnaryExec};
use crate::cancel::cancelled;
use crate::error::Within;
use crate::logical::{Details, Operation, RootCauses, RowTerm};
use crate::types::{DEGREE, REGION, SCHEMA};

const TOO_MANY: &str = "root_causes: the combinations of all the dimensions do not fit in the memory pool; \
                        leave out those with many values, or raise datafusion.runtime.memory_limit";

#[derive(Clone, Debug)]
pub(crate) struct RootCausesExec {
    pub base: Base,
    pub node: RootCauses,
}

impl UnaryExec for RootCausesExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn input_distribution(&self) -> Distribution {
        Distribution::SinglePartition
    }

    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        let mut input = run.input_stream()?;
        let start = async move {
            let reservation = MemoryConsumer::new("RootCausesExec").register(run.context.memory_pool());
            let mut batches = Vec::new();
            while let Some(batch) = input.try_next().await? {
                // The cells are copied, and then searched.
                reservation.try_grow(4 * batch_bytes(&batch)).within(TOO_MANY)?;
                batches.push(batch);
            }
            let explain = move || {
                let (_timer, _reservation) = (run.baseline.elapsed_compute().timer(), reservation);
                let cells = concat_batches(&run.input.schema(), &batches)?;
                drop(batches);
                self.explain(&cells, &run).within("root_causes")
            };
            blocking(explain).await
        };
        Ok(stream::once(start).boxed())
    }
}

/// Each cell's sums, for the numerator's positive or negative `part`.
fn sides(cells: &RecordBatch, part: RowTerm) -> Result<Vec<[Sums; 2]>> {
    let side = |is_test: bool| -> Result<Vec<Sums>> {
        let read = |factors: &[RowTerm]| -> Result<Vec<f64>> {
            let values = as_float64_array(column(cells, &RootCauses::sum_name(is_test, factors))?)?;
            Ok(values.iter().map(Option::unwrap_or_default).collect())
        };
        let (y, yy, yn) = (read(&[part])?, read(&[part, part])?, read(&[part, Denominator])?);
        let sums = itertools::izip!(y, yy, yn, read(&[Denominator])?, read(&[Denominator, Denominator])?);
        Ok(sums.map(|(y, yy, yn, n, nn)| Sums { y, n, yy, yn, nn }).collect())
    };
    let sides = side(false)?.into_iter().zip(side(true)?).map(<[Sums; 2]>::from).collect_vec();
    match sides.iter().flatten().find(|sums| !(sums.yy + sums.nn).is_finite() || sums.n < 0.0) {
        Some(sums) if sums.n < 0.0 => exec_err!("metric: its denominator is negative in some region"),
        Some(_) => exec_err!("metric: it has a value that is NaN, infinite or too large; filter those rows out"),
        None => Ok(sides),
    }
}

impl RootCausesExec {
    fn explain(&self, cells: &RecordBatch, run: &Run) -> Result<RecordBatch> {
        let cells = &self.in_order(cells)?;
        let values: Vec<ArrayRef> = self.node.regions.names().map(|name| column(cells, name).cloned()).try_collect()?;
        let codes: Vec<Vec<u32>> = values.iter().map(codes_of).try_collect()?;
        let parts = [sides(cells, Positive)?, sides(cells, Negative)?].map(|sides| Cells {
            codes: &codes,
            sides,
            is_ratio: self.node.is_ratio,
        });
        for (side, truth) in ["false", "true"].into_iter().enumerate() {
            if cells.num_rows() > 0
                && column(cells, &RootCauses::sum_name(side == 1, &[Denominator]))?.null_count() == cells.num_rows()
            {
                return exec_err!("is_test is {truth} for no row, so there is nothing to compare");
            }
        }
        let mut causes: Vec<Cause> = Vec::new();
        for part in parts.iter().filter(|part| part.sides.iter().flatten().any(|sums| sums.y > 0.0)) {
            causes.extend(root_causes(part, self.node.max_causes, &|scoring, count| {
                self.propose(&codes, scoring, count, run)
            })?);
        }
        causes.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
        let mut regions: Vec<Region> = Vec::new();
        for Cause { region, .. } in causes {
            if regions.len() < self.node.max_causes && regions.iter().all(|known| !are_nested(known, &region)) {
                regions.push(region);
            }
        }
        self.describe(&regions, &values, &parts, run)
    }

    /// Cells arrive in any order, which would decide among regions that tie.
    fn in_order(&self, cells: &RecordBatch) -> Result<RecordBatch> {
        let values: Vec<ArrayRef> = self.node.regions.names().map(|name| column(cells, name).cloned()).try_collect()?;
        let fields = values.iter().map(|column| datafusion::arrow::row::SortField::new(column.data_type().clone()));
        let keys =
            datafusion::arrow::row::RowConverter::new(fields.collect())?.convert_columns(&values)?.try_into_binary()?;
        Ok(take_record_batch(cells, &sort_to_indices(&keys, None, None)?)?)
    }

    fn propose(&self, codes: &[Vec<u32>], scoring: &Scoring, count: usize, run: &Run) -> Result<Vec<Region>> {
        let (metrics, formula) = (SearchMetrics::new(run), scoring.formula);
        let search = BestRegions {
            codes,
            columns: &scoring.columns,
            score: &|degree, totals| formula.score(degree, totals),
            ceiling: Arc::new(move |totals| formula.ceiling(totals)),
            progress: &|evaluated, pruned| metrics.add(evaluated, pruned).map_err(|_| Stopped),
        };
        match search.best(self.node.regions.family.clone(), count, run.context.session_config().target_partitions())? {
            Some(regions) => Ok(regions),
            None => metrics.add(0, 0).and(Err(cancelled())),
        }
    }

    fn describe(
        &self,
        regions: &[Region],
        values: &[ArrayRef],
        [positive, negative]: &[Cells; 2],
        run: &Run,
    ) -> Result<RecordBatch> {
        let members = |region: &Region| {
            let region = region.clone();
            (0..positive.sides.len()).filter(move |&cell| covers(&region, positive.codes, cell))
        };
        // The numerator and the denominator, on each side.
        let points = |region: &Region| {
            [0, 1].map(|side| {
                let add = |[y, n]: [f64; 2], cell: usize| {
                    [y + positive.sides[cell][side].y - negative.sides[cell][side].y, n + positive.sides[cell][side].n]
                };
                members(region).fold([0.0; 2], add)
            })
        };
        let ratio = Formula::combine(formula::Operation::Divide, Formula::Variable(0), Formula::Variable(1));
        let formula = if self.node.is_ratio { ratio } else { Formula::Variable(0) };
        let [control, test] = points(&Vec::new());
        let slopes = mean_gradient(&formula, &control, &test).unwrap_or_else(|| vec![f64::NAN; 2]);
        let change = formula.value(&test) - formula.value(&control);
        let figures = |[from, to]: [[f64; 2]; 2]| {
            let contribution: f64 =
                itertools::izip!(&slopes, from, to).map(|(slope, from, to)| slope * (to - from)).sum();
            [formula.value(&from), formula.value(&to), contribution / change]
        };
        let figures = regions.iter().map(|region| figures(points(region))).collect_vec();

        let firsts: UInt32Array = regions.iter().map(|region| members(region).next().map(|cell| cell as u32)).collect();
        let values: Vec<ArrayRef> = values.iter().map(|column| take(column, &firsts, None)).try_collect()?;
        let schemas = RowSchemas {
            distinct: regions.iter().map(|region| region.iter().map(|&(at, _)| at).collect()).collect(),
            ids: UInt32Array::from_iter_values(0..regions.len() as u32),
        };
        let names = &self.node.regions.attributes;
        assemble(&run.schema, regions.len(), |field| match field.name().as_str() {
            RootCauses::RANK => Ok(Arc::new(Int64Array::from_iter_values(1..=regions.len() as i64))),
            SCHEMA => Ok(schemas.schema_labels(names)?),
            REGION => Ok(schemas.region_labels(names, &values)?),
            DEGREE => Ok(schemas.degrees()?),
            name => {
                match (
                    names.iter().position(|known| known == name),
                    RootCauses::VALUES.iter().position(|known| *known == name),
                ) {
                    (Some(at), _) => Ok(schemas.masked(at, &values[at])?),
                    (_, at) => Ok(Arc::new(Float64Array::from_iter(
                        figures.iter().map(|row| Some(row[at?]).filter(|x| x.is_finite())),
                    ))),
                }
            }
        })
    }
}
