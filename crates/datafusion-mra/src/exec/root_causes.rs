//! Runs [`RootCauses`]: `mra-stats` weighs the regions that the lattice search proposes.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, sort_to_indices, take, take_record_batch};
use datafusion::common::cast::as_float64_array;
use datafusion::common::runtime::SpawnedTask;

use datafusion::common::{Result, exec_err};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::physical_expr::Distribution;
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use mra_cube::{Contest, Stopped, codes_of};
use mra_stats::causes::{Cause, Cells, Region, Scoring, Sums, are_nested, covers, root_causes};
use mra_stats::formula::{Formula, Operation, mean_gradient};

use super::batch::{assemble, column};
use super::labels::RowSchemas;
use super::plan::{Algorithm, Batches, Run, joined};
use super::size::batch_bytes;
use super::tally::Tally;
use crate::error::{Within, cancelled};
use crate::logical::RootCauses;
use crate::value::{DEGREE, REGION, SCHEMA};

const TOO_MANY: &str = "root_causes: the combinations of all the dimensions do not fit in the memory pool; \
                        leave out those with many values, or raise datafusion.runtime.memory_limit";

impl Algorithm for RootCauses {
    fn distribution(&self) -> Distribution {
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
            joined(SpawnedTask::spawn_blocking(explain)).await?
        };
        Ok(stream::once(start).boxed())
    }
}

/// Each cell's sums, for the numerator's positive part `p` or its negative part `m`.
fn sides(cells: &RecordBatch, part: char) -> Result<Vec<[Sums; 2]>> {
    let side = |is_test: bool| -> Result<Vec<Sums>> {
        let read = |sum: String| -> Result<Vec<f64>> {
            let values = as_float64_array(column(cells, &RootCauses::sum_name(is_test, &sum))?)?;
            Ok(values.iter().map(Option::unwrap_or_default).collect())
        };
        let (y, yy, yn) = (read(format!("{part}"))?, read(format!("{part}{part}"))?, read(format!("{part}n"))?);
        let sums = itertools::izip!(y, yy, yn, read("n".into())?, read("nn".into())?);
        Ok(sums.map(|(y, yy, yn, n, nn)| Sums { y, n, yy, yn, nn }).collect())
    };
    let sides = side(false)?.into_iter().zip(side(true)?).map(<[Sums; 2]>::from).collect_vec();
    match sides.iter().flatten().find(|own| !(own.yy + own.nn).is_finite() || own.n < 0.0) {
        Some(own) if own.n < 0.0 => exec_err!("metric: its denominator is negative in some region"),
        Some(_) => exec_err!("metric: it has a value that is NaN, infinite or too large; filter those rows out"),
        None => Ok(sides),
    }
}

impl RootCauses {
    fn explain(&self, cells: &RecordBatch, run: &Run) -> Result<RecordBatch> {
        let cells = &self.in_order(cells)?;
        let values: Vec<ArrayRef> = self.regions.names().map(|name| column(cells, name).cloned()).try_collect()?;
        let codes: Vec<Vec<u32>> = values.iter().map(codes_of).try_collect()?;
        let parts = [sides(cells, 'p')?, sides(cells, 'm')?].map(|sides| Cells {
            codes: &codes,
            sides,
            is_ratio: self.is_ratio,
        });
        for (side, truth) in ["false", "true"].into_iter().enumerate() {
            if cells.num_rows() > 0 && column(cells, &Self::sum_name(side == 1, "n"))?.null_count() == cells.num_rows()
            {
                return exec_err!("is_test is {truth} for no row, so there is nothing to compare");
            }
        }
        let mut causes: Vec<Cause> = Vec::new();
        for part in parts.iter().filter(|part| part.sides.iter().flatten().any(|own| own.y > 0.0)) {
            causes.extend(root_causes(part, self.max_causes, &|scoring, count| {
                self.propose(&codes, scoring, count, run)
            })?);
        }
        causes.sort_by(|a, b| b.evidence.total_cmp(&a.evidence));
        let mut regions: Vec<Region> = Vec::new();
        for Cause { region, .. } in causes {
            if regions.len() < self.max_causes && regions.iter().all(|known| !are_nested(known, &region)) {
                regions.push(region);
            }
        }
        self.describe(&regions, &values, &parts, run)
    }

    /// Cells arrive in any order, which would decide among regions that tie.
    fn in_order(&self, cells: &RecordBatch) -> Result<RecordBatch> {
        let values: Vec<ArrayRef> = self.regions.names().map(|name| column(cells, name).cloned()).try_collect()?;
        let fields = values.iter().map(|column| datafusion::arrow::row::SortField::new(column.data_type().clone()));
        let keys =
            datafusion::arrow::row::RowConverter::new(fields.collect())?.convert_columns(&values)?.try_into_binary()?;
        Ok(take_record_batch(cells, &sort_to_indices(&keys, None, None)?)?)
    }

    fn propose(&self, codes: &[Vec<u32>], scoring: &Scoring, count: usize, run: &Run) -> Result<Vec<Region>> {
        let (tally, formula) = (Tally::new(run), scoring.formula);
        let contest = Contest {
            codes,
            columns: &scoring.columns,
            score: &|degree, totals| formula.score(degree, totals),
            ceiling: Arc::new(move |totals| formula.ceiling(totals)),
            progress: &|evaluated, pruned| tally.add(evaluated, pruned).map_err(|_| Stopped),
        };
        match contest.best(self.regions.family.clone(), count, run.context.session_config().target_partitions())? {
            Some(regions) => Ok(regions),
            None => tally.add(0, 0).and(Err(cancelled())),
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
        let ratio = Formula::combine(Operation::Divide, Formula::Variable(0), Formula::Variable(1));
        let formula = if self.is_ratio { ratio } else { Formula::Variable(0) };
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
        let names = &self.regions.attributes;
        assemble(&run.schema, regions.len(), |field| match field.name().as_str() {
            Self::RANK => Ok(Arc::new(Int64Array::from_iter_values(1..=regions.len() as i64))),
            SCHEMA => schemas.schema_labels(names),
            REGION => schemas.region_labels(names, &values),
            DEGREE => schemas.degrees(),
            name => {
                match (names.iter().position(|own| own == name), Self::VALUES.iter().position(|own| *own == name)) {
                    (Some(at), _) => schemas.masked(at, &values[at]),
                    (_, at) => Ok(Arc::new(Float64Array::from_iter(
                        figures.iter().map(|own| Some(own[at?]).filter(|x| x.is_finite())),
                    ))),
                }
            }
        })
    }
}
