//! A Python function as a slice transformation.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_pyarrow::PyArrowType;
use datafusion::arrow::array::{Array, ArrayData, ArrayRef, AsArray, Int32Array, RecordBatch, make_array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Fields, Int32Type};
use datafusion::common::{DataFusionError, Result, exec_err, plan_err};
use datafusion_mra::transformations::ParameterKind::{Attributes, Constant};
use datafusion_mra::transformations::*;
use pyo3::prelude::*;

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
        if inputs.is_empty() {
            return plan_err!("name at least one column, as in {}([day, cost])", self.name);
        }
        // An output that has a dimension's name is that dimension, so that its rows line up with other tables'.
        let column = |field: &Arc<datafusion::arrow::datatypes::Field>| match inputs
            .iter()
            .find(|input| input.is_dimension() && input.name() == field.name())
        {
            Some(input) => (OutputColumn::kept(input), input.field().data_type().clone()),
            None => (OutputColumn::added(field.name(), field.data_type().clone()), field.data_type().clone()),
        };
        let given = self
            .constants
            .iter()
            .filter_map(|name| Some(arguments.constant(name)?.to_array().map(|value| (name.clone(), value))));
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
    fn call(&self, py: Python<'_>, rows: RecordBatch, args: &KernelArgs) -> Result<Made> {
        let raised = |error: PyErr| DataFusionError::External(Box::new(Arc::new(error)));
        let offsets = Int32Array::new(args.slices().offsets().inner().clone(), None);
        let constants: HashMap<_, _> =
            self.constants.iter().map(|(name, value)| (name, PyArrowType(value.to_data()))).collect();
        let steps = self.steps.bind(py).call1((PyArrowType(rows), PyArrowType(offsets.into_data()), constants));
        for step in steps.and_then(|steps| steps.try_iter()).map_err(raised)? {
            args.check_cancelled()?;
            if let Some(made) = step.and_then(|step| step.extract::<Option<Made>>()).map_err(raised)? {
                return Ok(made);
            }
        }
        exec_err!("the function gave no result")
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
        let Some(made) = Python::try_attach(|py| self.call(py, rows, args)) else {
            return exec_err!("Python has shut down");
        };
        let (PyArrowType(counts), PyArrowType(rows)) = made?;
        let (counts, strictly) = (make_array(counts), CastOptions { safe: false, ..CastOptions::default() });
        let columns = rows
            .columns()
            .iter()
            .zip(&self.output)
            .map(|(column, (_, data_type))| cast_with_options(column, data_type, &strictly));
        let offsets =
            OffsetBuffer::from_lengths(counts.as_primitive::<Int32Type>().values().iter().map(|count| *count as usize));
        FeatureBatch::try_new(offsets, columns.collect::<std::result::Result<_, _>>()?)
    }
}
