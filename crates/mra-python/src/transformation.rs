//! A Python function as a slice transformation.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanArray, Int32Array, RecordBatch, make_array,
};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options, nullif};
use datafusion::arrow::datatypes::{DataType, Fields, Float64Type, Int32Type};
use datafusion::arrow::error::ArrowError;
use datafusion::common::{Result, ScalarValue, exec_err, plan_err};
use datafusion_mra::transformations::ParameterKind::{Attributes, Constant};
use datafusion_mra::transformations::*;
use pyo3::prelude::*;

use crate::errors::passed_on;
use crate::shutdown::Inside;

/// The parameter that lists the feature table's columns.
const COLUMNS: &str = "columns";

#[derive(Debug)]
pub struct PythonTransformation {
    pub name: String,
    pub documentation: String,
    /// The names of the function's keyword parameters.
    pub constants: Vec<String>,
    pub output: Fields,
    /// Takes the rows, their offsets and the constants. It yields `None` between slices, and last the counts and the rows of the output.
    pub steps: Arc<Py<PyAny>>,
}

impl SliceTransformation for PythonTransformation {
    fn name(&self) -> &str {
        &self.name
    }

    fn parameters(&self) -> Vec<Parameter> {
        let constants = self.constants.iter().map(|name| Parameter::optional(name, Constant));
        [Parameter::required(COLUMNS, Attributes)].into_iter().chain(constants).collect()
    }

    fn bind(&self, arguments: &Arguments) -> Result<Box<dyn SliceKernel>> {
        let inputs = arguments.inputs(COLUMNS).to_vec();
        if inputs.iter().all(Input::is_dimension) {
            return plan_err!(
                "a slice's table has one row for each value of its dimensions, so list a measure too, as in {}([day, sum(cost)])",
                self.name
            );
        }
        // An output that has a dimension's name is that dimension, so that its rows line up with other tables'.
        let column = |field: &Arc<datafusion::arrow::datatypes::Field>| match inputs
            .iter()
            .find(|input| input.is_dimension() && input.name() == field.name())
        {
            Some(input) => (OutputColumn::kept(input), input.field().data_type().clone()),
            None => (OutputColumn::added(field.name(), field.data_type().clone()), field.data_type().clone()),
        };
        let value =
            |name: &String| Ok((name.clone(), arguments.constant(name).unwrap_or(&ScalarValue::Null).to_array()?));
        let given = self.constants.iter().filter(|name| arguments.has(name)).map(value);
        let (output, constants) = (self.output.iter().map(column).collect(), given.collect::<Result<_>>()?);
        Ok(Box::new(Kernel { inputs, output, constants, steps: Arc::clone(&self.steps) }))
    }

    fn documentation(&self) -> &str {
        &self.documentation
    }

    fn is_local(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct Kernel {
    inputs: Vec<Input>,
    output: Vec<(OutputColumn, DataType)>,
    constants: Vec<(String, ArrayRef)>,
    steps: Arc<Py<PyAny>>,
}

type Made = (PyArrowType<ArrayData>, PyArrowType<RecordBatch>);

impl Kernel {
    fn call(&self, py: Python<'_>, rows: RecordBatch, args: &KernelArgs, inside: &Inside) -> Result<Made> {
        let offsets = Int32Array::new(args.slices().offsets().inner().clone(), None);
        let constants: HashMap<_, _> =
            self.constants.iter().map(|(name, value)| (name, PyArrowType(value.to_data()))).collect();
        let steps = self.steps.bind(py).call1((PyArrowType(rows), PyArrowType(offsets.into_data()), constants));
        for step in steps.and_then(|steps| steps.try_iter()).map_err(passed_on)? {
            args.check_cancelled()?;
            if inside.must_leave() {
                break;
            }
            if let Some(made) = step.and_then(|step| step.extract::<Option<Made>>()).map_err(passed_on)? {
                return Ok(made);
            }
        }
        exec_err!("Python is shutting down")
    }
}

impl SliceKernel for Kernel {
    fn output(&self) -> Vec<OutputColumn> {
        self.output.iter().map(|(column, _)| column.clone()).collect()
    }

    fn evaluate(&self, args: &KernelArgs) -> Result<FeatureBatch> {
        args.check_cancelled()?;
        let columns = self.inputs.iter().map(|input| (input.name(), Arc::clone(args.slices().column(input)), true));
        let rows = RecordBatch::try_from_iter_with_nullable(columns)?;
        // This thread can outlive the interpreter.
        let Some(inside) = Inside::enter() else { return exec_err!("Python is shutting down") };
        let Some(made) = Python::try_attach(|py| self.call(py, rows, args, &inside)) else {
            return exec_err!("Python has shut down");
        };
        let (PyArrowType(counts), PyArrowType(rows)) = made?;
        let (counts, strictly) = (make_array(counts), CastOptions { safe: false, ..CastOptions::default() });
        let columns = rows
            .columns()
            .iter()
            .zip(&self.output)
            .map(|(column, (_, data_type))| cast_with_options(column, data_type, &strictly).and_then(without_nan));
        let offsets =
            OffsetBuffer::from_lengths(counts.as_primitive::<Int32Type>().values().iter().map(|count| *count as usize));
        FeatureBatch::try_new(offsets, columns.collect::<std::result::Result<_, _>>()?)
    }
}

/// NaN would pass every `>`, since DataFusion sorts it above all numbers.
fn without_nan(column: ArrayRef) -> std::result::Result<ArrayRef, ArrowError> {
    if !column.data_type().is_floating() {
        return Ok(column);
    }
    nullif(
        &column,
        &BooleanArray::from_unary(cast(&column, &DataType::Float64)?.as_primitive::<Float64Type>(), f64::is_nan),
    )
}
