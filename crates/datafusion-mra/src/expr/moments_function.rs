//! The aggregates that compute moments. Each value is a [state](Shape::width), as a list of a fixed size.
//!
//! That of [`Over::Units`] ends with one more number: 1 if some unit has several rows of its region's feature table, and else 0.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, BooleanArray, FixedSizeListArray, Float64Array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::cast::{as_fixed_size_list_array, as_float64_array};
use datafusion::common::{Result, exec_datafusion_err, not_impl_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator};
use datafusion::logical_expr::{Signature, Volatility};
use mra_cube::units::{UnitColumns, UnitTotals, valid_rows};
use mra_stats::moments::{Moments, Shape};

/// What the moments are of. For units, the first argument is the unit and the others are the variables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Over {
    Rows,
    Units,
    /// So many variables, and then the keys of the feature table. A crawl replaces the keys with each variable's *whole*: its
    /// total over all the population's rows that have that unit and those keys. Only second moments are kept.
    UnitsAndTheirWholes(usize),
}

impl Over {
    pub const ALL: [Self; 4] = [Self::Rows, Self::Units, Self::UnitsAndTheirWholes(2), Self::UnitsAndTheirWholes(4)];

    pub fn of(function: &AggregateUDF) -> Option<Self> {
        function.inner().downcast_ref::<MomentsFunction>().map(|function| function.0)
    }

    /// How many wholes it needs.
    pub fn wholes(self) -> usize {
        if let Self::UnitsAndTheirWholes(variables) = self { variables } else { 0 }
    }

    pub fn function(self) -> AggregateUDF {
        MomentsFunction(self, Signature::variadic_any(Volatility::Immutable)).into()
    }

    fn order(self) -> usize {
        if self.wholes() > 0 { 2 } else { 4 }
    }

    fn shape(self, variables: usize) -> &'static Shape {
        Shape::of(variables, self.order())
    }

    /// How many of the variables are added up within a unit.
    fn summed(self, variables: usize) -> usize {
        variables - self.wholes()
    }

    /// What a call reads of these arguments, which have any wholes, given the rows that pass its filter.
    pub fn columns(self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<UnitColumns> {
        let (units, variables) = arguments.split_at(usize::from(self != Self::Rows));
        let passes = filter.and_then(|filter| NullBuffer::union(Some(&filter.values().clone().into()), filter.nulls()));
        let valid = variables.iter().fold(passes, |valid, column| NullBuffer::union(valid.as_ref(), column.nulls()));
        Ok(UnitColumns {
            units: units.first().cloned(),
            variables: variables
                .iter()
                .map(|column| Ok(as_float64_array(column)?.values().clone()))
                .collect::<Result<_>>()?,
            summed: self.summed(variables.len()),
            valid: valid.filter(|valid| valid.null_count() > 0),
            order: self.order(),
            is_wanted: [true; 2],
        })
    }
}

/// A column of these aggregates' values, from states of this `width`, and for units whether each group's region has `shared` ones.
pub(crate) fn moments_column(mut states: Vec<f64>, mut width: usize, shared: Option<Vec<bool>>) -> Result<ArrayRef> {
    if let Some(shared) = shared {
        let mut longer = Vec::with_capacity(states.len() + shared.len());
        for (state, is_shared) in states.chunks_exact(width).zip(shared) {
            longer.extend_from_slice(state);
            longer.push(is_shared.into());
        }
        (states, width) = (longer, width + 1);
    }
    Ok(Arc::new(FixedSizeListArray::try_new(item(), width as i32, Arc::new(Float64Array::from(states)), None)?))
}

/// Reads the values of any of these aggregates, whose shapes all have different widths. Each comes with whether units are shared.
pub(crate) fn read_moments(column: &dyn Array) -> Result<Vec<(Moments, bool)>> {
    let states = as_fixed_size_list_array(column)?;
    let shape = shape_of(column.data_type())?;
    let numbers = as_float64_array(states.values())?.values();
    let each = numbers.chunks_exact(states.value_length() as usize).map(|numbers| numbers.split_at(shape.width()));
    Ok(each.map(|(state, shared)| (Moments::new(shape, state.to_vec()), shared == [1.0])).collect())
}

fn shape_of(states: &DataType) -> Result<&'static Shape> {
    let mut shapes =
        [(1, 4), (2, 4), (4, 4), (4, 2), (8, 2)].into_iter().map(|(variables, order)| Shape::of(variables, order));
    let width = if let DataType::FixedSizeList(_, width) = states { *width as usize } else { 0 };
    let shape = shapes.find(|shape| (shape.width()..=shape.width() + 1).contains(&width));
    shape.ok_or_else(|| exec_datafusion_err!("a column of {states} does not hold moments"))
}

/// An accumulator whose rows are themselves `states` of this type.
pub(super) fn merger_of_moments(states: &DataType) -> Result<Box<dyn GroupsAccumulator>> {
    Ok(Box::new(MomentsAccumulator { over: None, shape: shape_of(states)?, states: Vec::new(), units: None }))
}

fn item() -> FieldRef {
    Arc::new(Field::new_list_field(DataType::Float64, true))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct MomentsFunction(Over, Signature);

impl MomentsFunction {
    fn variables(&self, arguments: usize) -> usize {
        if self.0.wholes() > 0 { 2 * self.0.wholes() } else { arguments - usize::from(self.0 != Over::Rows) }
    }
}

impl AggregateUDFImpl for MomentsFunction {
    fn name(&self) -> &str {
        match self.0 {
            Over::Rows => "mra_moments",
            Over::Units => "mra_unit_moments",
            Over::UnitsAndTheirWholes(2) => "mra_unit_overlap",
            Over::UnitsAndTheirWholes(_) => "mra_unit_overlap_with_covariate",
        }
    }

    fn signature(&self) -> &Signature {
        &self.1
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        let width = self.0.shape(self.variables(arguments.len())).width() + usize::from(self.0 == Over::Units);
        Ok(DataType::FixedSizeList(item(), width as i32))
    }

    /// Units have no state that is smaller than their rows. A list says so, and a crawl then keeps the rows.
    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let data_type = if self.0 == Over::Rows { arguments.return_type().clone() } else { DataType::List(item()) };
        Ok(vec![Arc::new(Field::new(arguments.name, data_type, true))])
    }

    fn accumulator(&self, _arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        not_impl_err!("{} runs only in a crawl", self.name())
    }

    fn groups_accumulator_supported(&self, _arguments: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let variables = self.variables(arguments.exprs.len());
        let summed = self.0.summed(variables);
        let units =
            (self.0 != Over::Rows).then(|| UnitTotals::new(arguments.expr_fields[0].data_type(), variables, summed));
        Ok(Box::new(MomentsAccumulator {
            over: Some(self.0),
            shape: self.0.shape(variables),
            states: Vec::new(),
            units,
        }))
    }
}

struct MomentsAccumulator {
    /// `None` if it is given states.
    over: Option<Over>,
    shape: &'static Shape,
    /// One after another, for each group.
    states: Vec<f64>,
    /// These go into the states only at the end, when their totals are complete.
    units: Option<UnitTotals>,
}

impl MomentsAccumulator {
    fn merge(
        &mut self,
        states: &ArrayRef,
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        let (width, numbers) = (self.shape.width(), as_float64_array(as_fixed_size_list_array(states)?.values())?);
        self.states.resize(count * width, 0.0);
        let counts =
            |row: usize| states.is_valid(row) && filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row));
        for (_, (state, group)) in
            numbers.values().chunks_exact(width).zip(groups).enumerate().filter(|(row, _)| counts(*row))
        {
            self.shape.merge(&mut self.states[group * width..][..width], state, 1.0);
        }
        Ok(())
    }
}

impl GroupsAccumulator for MomentsAccumulator {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        let Some(over) = self.over else { return self.merge(&values[0], groups, filter, count) };
        self.states.resize(count * self.shape.width(), 0.0);
        let UnitColumns { variables, valid, .. } = over.columns(values, filter)?;
        let columns = Vec::from_iter(variables.iter().map(|column| &column[..]));
        let rows = valid_rows(groups, valid.as_ref());
        match &mut self.units {
            Some(units) => units.add(&values[0], &columns, &rows)?,
            None => self.shape.add_rows(&mut self.states, &columns, &rows),
        }
        Ok(())
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.merge(&values[0], groups, None, count)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let EmitTo::All = emit else { return not_impl_err!("moments are given for all groups at once") };
        // It is given the groups of one region.
        let is_shared = self.units.as_ref().filter(|_| self.over == Some(Over::Units)).map(UnitTotals::spans_groups);
        let shared = is_shared.map(|is_shared| vec![is_shared; self.states.len() / self.shape.width()]);
        if let Some(units) = self.units.take() {
            self.shape.add_rows(
                &mut self.states,
                &Vec::from_iter(units.columns.iter().map(Vec::as_slice)),
                &units.rows,
            );
        }
        moments_column(std::mem::take(&mut self.states), self.shape.width(), shared)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        if self.units.is_some() { not_impl_err!("units have no partial state") } else { Ok(vec![self.evaluate(emit)?]) }
    }

    fn convert_to_state(&self, _values: &[ArrayRef], _filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        not_impl_err!("moments run only in a crawl")
    }

    fn size(&self) -> usize {
        8 * self.states.capacity() + self.units.as_ref().map_or(0, UnitTotals::memory_size)
    }
}
