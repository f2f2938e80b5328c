//! Any DataFusion aggregate, over groups that are already known.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, new_empty_array};
use datafusion::arrow::compute::{SortColumn, concat, lexsort_to_indices, take, take_arrays};
use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{EmitTo, Expr, ExprSchemable, GroupsAccumulator, cast};
use datafusion::physical_expr::GroupsAccumulatorAdapter;
use datafusion::physical_expr::aggregate::{AggregateFunctionExpr, LoweredAggregateBuilder};
use mra_cube::plain_type;
use mra_cube::units::UnitColumns;

use super::compile::{Compiled, Compiler};
use crate::expr::{Over, corrected, replace};

/// Rows handed to an accumulator at once.
const FEED_ROWS: usize = 1 << 16;

/// A call of an aggregate that has no lanes, and so runs in DataFusion's accumulator.
#[derive(Debug)]
pub(crate) struct Accumulation {
    aggregate: Arc<AggregateFunctionExpr>,
    filter: Option<Compiled>,
    /// Whether its operands are the states of other accumulators, and not rows of the input.
    takes_states: bool,
}

/// What an aggregate reads, for every input row.
#[derive(Debug)]
pub(crate) struct Operands {
    /// The arguments, then the sort keys.
    values: Vec<ArrayRef>,
    filter: Option<BooleanArray>,
    /// Each row's place in the aggregate's `ORDER BY`.
    ranks: Option<Vec<u32>>,
}

impl Operands {
    pub fn columns(&self) -> &[ArrayRef] {
        &self.values
    }
}

/// One column of all the `batches`.
pub(crate) fn joined(batches: &[Vec<ArrayRef>], column: usize) -> Result<ArrayRef> {
    Ok(concat(&batches.iter().map(|batch| batch[column].as_ref()).collect::<Vec<_>>())?)
}

/// Every column of all the `batches`, of which there is at least one.
pub(crate) fn all_joined(batches: &[Vec<ArrayRef>]) -> Result<Vec<ArrayRef>> {
    (0..batches[0].len()).map(|column| joined(batches, column)).collect()
}

impl Accumulation {
    /// `aggregate` is a simplified call of an aggregate function.
    pub fn new(compiler: &Compiler, aggregate: &Expr) -> Result<Self> {
        let (schema, context) = (&compiler.schema, PhysicalPlanningContext::default());
        // DataFusion's `min` and `max` cannot read a run-end encoded column.
        let decoded =
            replace(aggregate.clone(), |part| match part.try_as_col().map(|_| part.get_type(schema)).transpose()? {
                Some(runs @ DataType::RunEndEncoded(..)) => Ok(Some(cast(part.clone(), plain_type(&runs).clone()))),
                _ => Ok(None),
            })?;
        let aggregate = corrected(decoded, schema)?;
        let lowered = LoweredAggregateBuilder::new(
            &aggregate,
            schema,
            schema.as_arrow(),
            compiler.session.execution_props(),
            &context,
        )
        .build()?;
        Ok(Self { aggregate: lowered.aggregate, filter: lowered.filter.map(Compiled), takes_states: false })
    }

    /// Whether the state of many rows is about as small as one row, unlike that of a median.
    pub fn has_small_state(&self) -> bool {
        let is_small = |field: &FieldRef| {
            let data_type = field.data_type();
            data_type.is_primitive()
                || data_type.is_string()
                || matches!(data_type, DataType::Boolean | DataType::FixedSizeList(..))
        };
        self.aggregate.order_bys().is_empty()
            && self.aggregate.state_fields().is_ok_and(|fields| fields.iter().all(is_small))
    }

    /// From now on it is given what [`GroupsAccumulator::state`] gave, which is filtered already.
    pub fn take_states(&mut self) {
        (self.filter, self.takes_states) = (None, true);
    }

    pub fn field(&self) -> FieldRef {
        self.aggregate.field()
    }

    /// The operands for one batch, as columns.
    pub fn read(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let sort_keys = self.aggregate.order_bys().iter().map(|sort| Arc::clone(&sort.expr));
        let values =
            self.aggregate.expressions().into_iter().chain(sort_keys).map(|expr| Compiled(expr).evaluate(batch));
        values.chain(self.filter.iter().map(|filter| Ok(Arc::new(filter.holds(batch)?) as ArrayRef))).collect()
    }

    /// The operands of no rows of `input`.
    pub fn no_operands(&self, input: &SchemaRef) -> Result<Vec<ArrayRef>> {
        match self.takes_states {
            true => Ok(self.aggregate.state_fields()?.iter().map(|field| new_empty_array(field.data_type())).collect()),
            false => self.read(&RecordBatch::new_empty(Arc::clone(input))),
        }
    }

    /// How many columns its operands have.
    pub fn width(&self) -> usize {
        if self.takes_states {
            return self.aggregate.state_fields().map_or(0, |fields| fields.len());
        }
        self.aggregate.expressions().len() + self.aggregate.order_bys().len() + usize::from(self.filter.is_some())
    }

    /// Whether it counts on sorted rows, which `first_value` and its like do not.
    pub fn is_ordered(&self) -> bool {
        !self.aggregate.order_bys().is_empty() && !self.aggregate.order_sensitivity().is_beneficial()
    }

    /// Adds what [`read`](Self::read) gave for a batch whose rows are in `groups`, of `count` in all.
    pub fn feed(
        &self,
        accumulator: &mut dyn GroupsAccumulator,
        columns: &[ArrayRef],
        groups: &[usize],
        count: usize,
    ) -> Result<()> {
        let (values, filter) = self.split(columns);
        self.update(accumulator, values, filter, groups, count)
    }

    /// Joins what [`read`](Self::read) gave for one or more batches.
    pub fn operands(&self, batches: &[Vec<ArrayRef>]) -> Result<Operands> {
        self.operands_of(all_joined(batches)?)
    }

    /// The same from columns that are [`joined`] already.
    pub fn operands_of(&self, mut values: Vec<ArrayRef>) -> Result<Operands> {
        let filter = self.filter.as_ref().and_then(|_| values.pop()).map(|filter| filter.as_boolean().clone());
        let order = self.aggregate.order_bys();
        let keys = order.iter().zip(&values[values.len() - order.len()..]);
        let keys: Vec<_> =
            keys.map(|(sort, values)| SortColumn { values: Arc::clone(values), options: Some(sort.options) }).collect();
        let ranks = (!keys.is_empty()).then(|| lexsort_to_indices(&keys, None)).transpose()?.map(|order| {
            let mut ranks = vec![0; order.len()];
            order.values().iter().zip(0..).for_each(|(&row, rank)| ranks[row as usize] = rank);
            ranks
        });
        Ok(Operands { values, filter, ranks })
    }

    /// What its moments are of, if it gives a test those from rows.
    pub fn over(&self) -> Option<Over> {
        Over::of(self.aggregate.fun()).filter(|_| !self.takes_states)
    }

    /// The same operands for the search, if this is the moments of a test, which it computes faster.
    pub fn unit_columns(&self, operands: &Operands) -> Result<Option<UnitColumns>> {
        self.over().map(|over| over.columns(&operands.values, operands.filter.as_ref())).transpose()
    }

    /// What [`read`](Self::read) gave, as the arguments and any filter.
    pub fn split<'a>(&self, columns: &'a [ArrayRef]) -> (&'a [ArrayRef], Option<&'a ArrayRef>) {
        let (values, filter) = columns.split_at(columns.len() - usize::from(self.filter.is_some()));
        (values, filter.first())
    }

    /// The aggregate of each of `count` groups, where `rows[i]` of the operands is in `groups[i]`.
    pub fn evaluate(&self, operands: &Operands, rows: &[u32], groups: &[usize], count: usize) -> Result<ArrayRef> {
        let sorted: Option<(Vec<u32>, Vec<usize>)> = operands.ranks.as_ref().map(|ranks| {
            let mut members: Vec<_> = rows.iter().copied().zip(groups.iter().copied()).collect();
            members.sort_unstable_by_key(|&(row, _)| ranks[row as usize]);
            members.into_iter().unzip()
        });
        let (rows, groups) = sorted.as_ref().map_or((rows, groups), |(rows, groups)| (rows, groups));
        if count == 0 {
            return Ok(new_empty_array(self.field().data_type()));
        }
        let mut accumulator = self.accumulator()?;
        // One round even with no rows, which tells the accumulator how many groups there are.
        for start in (0..rows.len().max(1)).step_by(FEED_ROWS) {
            let end = rows.len().min(start + FEED_ROWS);
            let rows = UInt32Array::from(rows[start..end].to_vec());
            let filter = operands.filter.as_ref().map(|filter| take(filter, &rows, None)).transpose()?;
            let values = take_arrays(&operands.values, &rows, None)?;
            self.update(accumulator.as_mut(), &values, filter.as_ref(), &groups[start..end], count)?;
        }
        accumulator.evaluate(EmitTo::All)
    }

    /// Given no filter and no NULL, DataFusion's own group accumulators take every group to have a value.
    fn update(
        &self,
        accumulator: &mut dyn GroupsAccumulator,
        values: &[ArrayRef],
        filter: Option<&ArrayRef>,
        groups: &[usize],
        count: usize,
    ) -> Result<()> {
        if self.takes_states {
            return accumulator.merge_batch(values, groups, count);
        }
        let all = self.aggregate.groups_accumulator_supported().then(|| BooleanArray::from(vec![true; groups.len()]));
        accumulator.update_batch(values, groups, filter.map(|filter| filter.as_boolean()).or(all.as_ref()), count)
    }

    /// Its value over no rows, such as 0 for a count.
    pub fn of_no_rows(&self) -> Result<ScalarValue> {
        self.aggregate.create_accumulator()?.evaluate()
    }

    pub fn accumulator(&self) -> Result<Box<dyn GroupsAccumulator>> {
        if self.aggregate.groups_accumulator_supported() {
            return self.aggregate.create_groups_accumulator();
        }
        let aggregate = Arc::clone(&self.aggregate);
        Ok(Box::new(GroupsAccumulatorAdapter::new(move || aggregate.create_accumulator())))
    }
}
