//! Runs [`Incidents`].

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, Float64Array, ListArray, RecordBatch, StructArray};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::Field;
use datafusion::arrow::error::ArrowError;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::logical_expr::Expr;
use itertools::Itertools;
use mra_explain::{Change, Error, INCIDENT_COLUMNS, Incident, Watch};

use super::batch::assemble;
use super::change::explained;
use super::region_columns::RegionColumns;
use super::run::{Batches, Run};
use super::unary::{Base, UnaryExec};
use crate::error::Within;
use crate::logical::{Details, Incidents, Operation};
use crate::transformations::TableSteps;

const TOO_MANY: &str = "the regions' series do not fit in the memory pool; read fewer or longer steps, lower max_degree, \
                        or raise datafusion.runtime.memory_limit";

#[derive(Clone, Debug)]
pub(crate) struct IncidentsExec {
    pub base: Base,
    pub node: Incidents,
}

impl UnaryExec for IncidentsExec {
    fn details(&self) -> Details {
        self.node.details()
    }

    fn gathers(&self) -> bool {
        true
    }

    fn start(self: Arc<Self>, run: Run) -> Result<Batches> {
        explained(
            "incidents",
            self.node.change.clone(),
            self.node.change.dimensions.clone(),
            run,
            move |change, run| {
                let Incidents { every, season, .. } = &self.node;
                let [time, holiday] = [Incidents::TIME, Incidents::HOLIDAY].map(|name| self.node.change.position(name));
                let (time, holidays) = (time.unwrap_or_default(), holiday.map(|at| &change.rows.values[at]));
                let steps = TableSteps::new(
                    &change.rows.values[time],
                    every.as_ref().and_then(Expr::as_literal),
                    *season,
                    holidays,
                );
                let steps = steps.map_err(ArrowError::from)?;
                let found =
                    if steps.steps.skipped.is_empty() { Vec::new() } else { self.found(change, time, &steps, run)? };
                Ok(self.batch(&found, change, &steps, run))
            },
        )
    }
}

impl IncidentsExec {
    fn found(&self, change: &Change, time: usize, steps: &TableSteps, run: &Run) -> Result<Vec<Incident>, Error> {
        let Incidents { max_degree, alpha, min_impact, direction, .. } = self.node;
        let (alpha, min_impact) = (f64::from_bits(alpha), f64::from_bits(min_impact));
        let series = MemoryConsumer::new("the series of incidents").register(run.context.memory_pool());
        let reserve = |bytes: usize| series.try_grow(bytes).within(TOO_MANY).map_err(ArrowError::from);
        let watch = Watch { time, steps: &steps.steps, max_degree, alpha, direction, min_impact };
        let (found, count) = (change.incidents(&watch, &reserve)?, steps.steps.skipped.len());
        if count <= found.learnt_steps {
            run.notify(&format!(
                "incidents: the first {} steps of {} are only learnt from, and the table has {count}, so none was judged",
                found.learnt_steps,
                steps.step_name()
            ));
        } else if found.looks_unfinished {
            run.notify(&format!(
                "incidents: the last step, {}, has far less than the last few like it; if it is not over or not fully loaded, leave it out",
                steps.last_time().map_err(ArrowError::from)?
            ));
        }
        Ok(found.found)
    }

    fn batch(&self, found: &[Incident], change: &Change, steps: &TableSteps, run: &Run) -> Result<RecordBatch> {
        let regions = found.iter().map(|incident| &incident.region).collect_vec();
        let columns = RegionColumns::new(&self.node.change.dimensions, &regions, &change.rows.values)?;
        let flags = |of: fn(&Incident) -> bool| -> ArrayRef {
            Arc::new(BooleanArray::from_iter(found.iter().map(|incident| Some(of(incident)))))
        };
        assemble(&run.schema, found.len(), |field| {
            // Without `details`, a dimension may have the name of one of its columns.
            let is_dimension = self.node.change.dimensions.contains(field.name());
            let place = |names: &[&str]| names.iter().position(|known| known == field.name());
            match (place(&Incidents::TIMES), place(&INCIDENT_COLUMNS)) {
                (Some(at), _) => steps.times(found.iter().map(|incident| incident.steps[at])),
                _ if field.name() == Incidents::SERIES && !is_dimension => series(found, steps),
                _ if field.name() == Incidents::IS_OPEN => Ok(flags(|incident| incident.is_open)),
                _ if field.name() == Incidents::IS_NEW_NORMAL && !is_dimension => {
                    Ok(flags(|incident| incident.is_new_normal))
                }
                (_, figure) => columns
                    .or_figures(field.name(), found.iter().filter_map(|incident| Some(incident.figures[figure?]))),
            }
        })
    }
}

fn series(found: &[Incident], steps: &TableSteps) -> Result<ArrayRef> {
    let points = || found.iter().flat_map(|incident| &incident.series);
    let figures = |at: usize| -> ArrayRef {
        Arc::new(Float64Array::from_iter(points().map(|(_, values)| Some(values[at]).filter(|value| !value.is_nan()))))
    };
    let times = steps.times(points().map(|(step, _)| *step))?;
    let points = StructArray::try_new(Incidents::point(times.data_type()), vec![times, figures(0), figures(1)], None)?;
    let item = Arc::new(Field::new_list_field(points.data_type().clone(), true));
    let lengths = OffsetBuffer::from_lengths(found.iter().map(|incident| incident.series.len()));
    Ok(Arc::new(ListArray::try_new(item, lengths, Arc::new(points), None)?))
}
