//! A predicate or a score, evaluated for each slice of a batch.

use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::Session;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::Expr;
use mra_cube::nested::slice_of_each_row;

use super::accumulate::Accumulation;
use super::batch::{Tables, batch_of, column, table_schema};
use super::compile::{Compiled, Compiler};
use super::query::slice_query::SliceQuery;
use super::run::Run;
use crate::logical::{Predicate, Reading};
use crate::types::SliceTable;

/// A [`Predicate`], compiled.
#[derive(Debug)]
pub(crate) struct CompiledPredicate {
    attributes: Vec<String>,
    readings: Vec<(Reading, Option<Accumulation>)>,
    /// Over the attributes, then the readings.
    condition: Condition,
}

#[derive(Debug)]
enum Condition {
    Expression(Compiled),
    /// The predicate holds for the slices for which this query gives a row.
    Query(Box<SliceQuery>),
}

impl CompiledPredicate {
    pub fn new(predicate: &Predicate, session: &dyn Session, input: &Schema) -> Result<Self> {
        let attributes = predicate.attributes.clone();
        let mut fields: Vec<Field> =
            attributes.iter().map(|name| input.field_with_name(name).cloned()).collect::<Result<_, _>>()?;
        let mut readings = Vec::new();
        for reading in &predicate.readings {
            let compiler = Compiler::new(session, table_schema(input, &reading.feature)?.as_ref())?;
            let (field, accumulation) = match &reading.expr {
                Expr::Column(only) => (compiler.schema.field_with_unqualified_name(&only.name)?.clone(), None),
                aggregate => {
                    let accumulation = Accumulation::new(&compiler, &compiler.simplify(aggregate)?)?;
                    (accumulation.field(), Some(accumulation))
                }
            };
            fields.push(Field::new(&reading.name, field.data_type().clone(), true));
            readings.push((reading.clone(), accumulation));
        }
        let condition = match &predicate.query {
            Some(query) => Condition::Query(Box::new(SliceQuery::new(query, session)?)),
            None => Condition::Expression(Compiler::new(session, &Schema::new(fields))?.compile(&predicate.expr)?),
        };
        Ok(Self { attributes, readings, condition })
    }

    /// The value for each slice, which need not be true or false.
    pub fn values(&self, batch: &RecordBatch) -> Result<ArrayRef> {
        match &self.condition {
            Condition::Expression(expression) => expression.evaluate(&self.operands(batch)?),
            Condition::Query(_) => exec_err!("a subquery has no value but true or false"),
        }
    }

    pub fn query(&self) -> Option<&SliceQuery> {
        if let Condition::Query(query) = &self.condition { Some(query) } else { None }
    }

    pub fn passes(&self, batch: &RecordBatch, run: &Run) -> Result<BooleanArray> {
        let operands = self.operands(batch)?;
        let table = |table: &SliceTable| match table.name.as_str() {
            SliceTable::OPERANDS => Ok(Tables::one_row_each(operands.clone())),
            _ => Tables::of_slices(batch, table),
        };
        match &self.condition {
            Condition::Expression(condition) => condition.holds(&operands),
            Condition::Query(query) => Ok(query
                .run(batch.num_rows(), &table, &run.context, &run.cancellation)?
                .offsets
                .lengths()
                .map(|rows| Some(rows > 0))
                .collect()),
        }
    }

    /// A row for each slice.
    fn operands(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let attributes = self.attributes.iter().map(|name| Ok((name.as_str(), column(batch, name)?.clone())));
        let readings = self.readings.iter().map(|(reading, accumulation)| {
            let tables = Tables::named(batch, &reading.feature)?;
            let values = match accumulation {
                Some(accumulation) => aggregate(&tables, accumulation)?,
                None => only_rows(&tables, reading)?,
            };
            Ok((reading.name.as_str(), values))
        });
        batch_of(batch.num_rows(), attributes.chain(readings).collect::<Result<_>>()?)
    }
}

fn aggregate(tables: &Tables, accumulation: &Accumulation) -> Result<ArrayRef> {
    let operands = accumulation.operands(&[accumulation.read(&tables.rows)?])?;
    let rows: Vec<u32> = (0..tables.rows.num_rows() as u32).collect();
    let slices: Vec<usize> = slice_of_each_row(&tables.offsets).into_iter().map(|slice| slice as usize).collect();
    accumulation.evaluate(&operands, &rows, &slices, tables.offsets.len() - 1)
}

fn only_rows(tables: &Tables, reading: &Reading) -> Result<ArrayRef> {
    let (name, Tables { offsets, rows }) = (&reading.name, tables);
    let values = column(rows, reading.expr.try_as_col().map_or(name, |column| &column.name))?;
    match offsets.lengths().max() {
        Some(2..) => exec_err!("a slice has several rows of {name}; use an aggregate such as max({name})"),
        _ if rows.num_rows() == offsets.len() - 1 => Ok(values.clone()),
        _ => {
            let only: UInt32Array =
                offsets.windows(2).map(|ends| (ends[0] < ends[1]).then_some(ends[0] as u32)).collect();
            Ok(take(values, &only, None)?)
        }
    }
}
