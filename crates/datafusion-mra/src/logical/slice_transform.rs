//! `slice_transform`: new feature tables, each made from one of a slice's own.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::{Details, Needs, Operation, Times};
use crate::expr::Placeholders;
use crate::transformations::{Arguments, Rows, SliceTransformation};
use crate::types::SliceTable;
use crate::types::{Feature, Slices, population_column};

/// One transformation with its arguments.
#[derive(Clone, Debug)]
pub(crate) struct TransformCall {
    pub transformation: Arc<dyn SliceTransformation>,
    pub arguments: Arguments,
    /// The feature table that it reads.
    pub feature: String,
    /// The columns that it reads of that table.
    pub table: SchemaRef,
    /// An expression over those columns for each of the arguments' inputs.
    pub inputs: Vec<Expr>,
    pub needs_population: bool,
    /// The input whose values in all the slices it needs.
    pub time: Option<usize>,
    pub output: Feature,
    pub rows: Rows,
    pub is_cheap: bool,
}

impl TransformCall {
    fn identity(&self) -> (&str, &Arguments, &str, &[Expr], &Feature) {
        (self.transformation.name(), &self.arguments, &self.feature, &self.inputs, &self.output)
    }

    /// The times that it needs, as a table of the columns that they are made of.
    pub fn times(&self) -> Option<Times> {
        let columns =
            self.inputs[self.time?].column_refs().into_iter().map(|column| column.name.clone()).sorted().collect_vec();
        Some(Times {
            name: format!("times of {} by {}", self.feature, columns.join(", ")),
            feature: self.feature.clone(),
            columns,
        })
    }

    pub fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        self.inputs.iter_mut().try_for_each(|input| parameters.expr(input))?;
        self.arguments.bind(parameters)
    }
}

impl PartialEq for TransformCall {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl Eq for TransformCall {}

impl Hash for TransformCall {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.identity().hash(state);
    }
}

impl fmt::Display for TransformCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({})", self.transformation.name(), self.arguments.spelling(&self.inputs))
    }
}

/// A column of the output is a call's result if it has that name, and is handed on otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct SliceTransform {
    pub calls: Vec<TransformCall>,
}

impl SliceTransform {
    /// `output` says which columns are dimensions in the end, and so how each table's rows are sorted.
    pub fn new(mut calls: Vec<TransformCall>, output: &Slices) -> Self {
        for call in &mut calls {
            call.output = output.feature(&call.output.name).unwrap_or(&call.output).clone();
        }
        Self { calls }
    }

    pub fn call_making(&self, feature: &str) -> Option<&TransformCall> {
        self.calls.iter().find(|call| call.output.name == feature)
    }
}

impl Operation for SliceTransform {
    fn name(&self) -> &'static str {
        "SliceTransform"
    }

    fn details(&self) -> Details {
        vec![("transformations", format!("[{}]", self.calls.iter().join(", ")))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        for field in output.fields() {
            let Some(call) = self.call_making(field.name()) else {
                needs.add_as(field.name(), field);
                continue;
            };
            let columns = || call.table.fields().iter().map(|field| field.name().as_str());
            needs.add_table(&call.feature, columns());
            let tables = call.arguments.query_plans().flat_map(SliceTable::all_in);
            tables.filter(SliceTable::is_region).flat_map(|table| table.sources()).for_each(|name| needs.add(&name));
            call.times().iter().for_each(|times| needs.add(&population_column(&times.name)));
            if call.needs_population {
                needs.add_table(&population_column(&call.feature), columns());
            }
        }
        needs
    }

    fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        self.calls.iter_mut().try_for_each(|call| call.bind(parameters))
    }
}
