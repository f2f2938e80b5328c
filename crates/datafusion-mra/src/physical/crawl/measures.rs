//! Splits measures into the aggregates that the search computes and those left to DataFusion.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StructArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, ExprSchemable, cast};
use itertools::Itertools;
use mra_cube::{Aggregate, AggregateInput, MAX_MOMENTS};

use crate::expr::{Builtin, as_statistic, builtin, divide, replace};
use crate::names::column;
use crate::physical::accumulate::Accumulation;
use crate::physical::batch::assemble;
use crate::physical::compile::{Compiled, Compiler};

/// Where the values of one aggregate come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Kernel(Aggregate),
    /// A position among the accumulations.
    Accumulated(usize),
}

/// An aggregate's arguments and filter.
#[derive(Debug)]
struct CompiledArgument {
    spelt: (Vec<Expr>, Option<Expr>),
    /// A struct if there are several values.
    data_type: DataType,
    values: Vec<Compiled>,
    filter: Option<Compiled>,
}

/// All the aggregates of one crawl. Each is computed once, however many measures use it.
#[derive(Debug, Default)]
pub(crate) struct Aggregates {
    arguments: Vec<CompiledArgument>,
    pub kernels: Vec<Aggregate>,
    accumulations: Vec<(Expr, Accumulation)>,
}

/// The measures of one feature table.
#[derive(Debug)]
pub(crate) struct Measures {
    terms: Vec<Source>,
    /// A field for each term.
    schema: SchemaRef,
    formulas: Vec<(String, Compiled)>,
}

impl Aggregates {
    pub fn measures<'a>(
        &mut self,
        compiler: &Compiler,
        measures: impl Iterator<Item = &'a (String, Expr)>,
    ) -> Result<Measures> {
        let mut terms: Vec<(Source, DataType)> = Vec::new();
        let mut refer = |term: Source, data_type: DataType| {
            let position = terms.iter().position(|(known, _)| *known == term).unwrap_or(terms.len());
            terms.extend((position == terms.len()).then_some((term, data_type)));
            column(position.to_string())
        };
        let mut formulas = Vec::new();
        for (name, measure) in measures {
            let formula = replace(compiler.simplify(measure)?, |part| {
                if !matches!(part, Expr::AggregateFunction(_)) {
                    return Ok(None);
                }
                let data_type = part.get_type(&compiler.schema)?;
                Ok(Some(match self.kernels_for(compiler, part)?[..] {
                    [only] => refer(Source::Kernel(only), data_type),
                    [sum, count] => {
                        divide(refer(Source::Kernel(sum), data_type), refer(Source::Kernel(count), DataType::Int64))
                    }
                    _ => match self.statistic_for(compiler, part, &data_type)? {
                        Some(count @ Aggregate::Distinct(_)) => {
                            cast(refer(Source::Kernel(count), DataType::Int64), data_type)
                        }
                        Some(statistic) => refer(Source::Kernel(statistic), data_type),
                        None => refer(self.accumulate(compiler, part)?, data_type),
                    },
                }))
            })?;
            formulas.push((name.clone(), formula));
        }
        let schema = Schema::new(
            terms
                .iter()
                .enumerate()
                .map(|(position, (_, data_type))| Field::new(position.to_string(), data_type.clone(), true))
                .collect_vec(),
        );
        let compiler = Compiler::new(compiler.session, &schema)?;
        let formulas = formulas
            .into_iter()
            .map(|(name, formula)| Ok((name, compiler.compile(&formula)?)))
            .collect::<Result<_>>()?;
        Ok(Measures { terms: terms.into_iter().map(|(term, _)| term).collect(), schema: Arc::new(schema), formulas })
    }

    /// The search's own aggregates for a simplified call: one, or a sum and a count for `avg`, or none.
    pub fn kernels_for(&mut self, compiler: &Compiler, call: &Expr) -> Result<Vec<Aggregate>> {
        let Some((kind, argument, params)) = builtin(call) else { return Ok(Vec::new()) };
        let data_type = argument.get_type(&compiler.schema)?;
        let makers: &[fn(usize) -> Aggregate] = match kind {
            Builtin::Count
                if params.filter.is_none() && argument.as_literal().is_some_and(|value| !value.is_null()) =>
            {
                return Ok(vec![Aggregate::Rows]);
            }
            Builtin::Count => &[Aggregate::Count],
            Builtin::Sum => &[Aggregate::Sum],
            Builtin::Min => &[Aggregate::Min],
            Builtin::Max => &[Aggregate::Max],
            Builtin::Avg if data_type == DataType::Float64 => &[Aggregate::Sum, Aggregate::Count],
            Builtin::CountDistinct => &[Aggregate::Distinct],
            Builtin::Avg => &[],
        };
        if !makers.first().is_some_and(|make| make(0).supports(&data_type)) {
            return Ok(Vec::new());
        }
        let position =
            self.argument(compiler, (vec![argument.clone()], params.filter.as_deref().cloned()), data_type)?;
        let kernels = makers.iter().map(|make| make(position)).collect_vec();
        self.kernels = self.kernels.iter().chain(&kernels).copied().unique().collect();
        Ok(kernels)
    }

    /// The search's own aggregate for a simplified call whose result has this type, if that comes from moments or ranks.
    fn statistic_for(&mut self, compiler: &Compiler, call: &Expr, result: &DataType) -> Result<Option<Aggregate>> {
        let Expr::AggregateFunction(call) = call else { return Ok(None) };
        let Some((aggregate, values)) = as_statistic(call) else { return Ok(None) };
        let types: Vec<DataType> = values.iter().map(|value| value.get_type(&compiler.schema)).try_collect()?;
        let data_type = match &types[..] {
            [only] => only.clone(),
            _ => DataType::Struct(types.into_iter().map(|data_type| Field::new("variable", data_type, true)).collect()),
        };
        let spelt = (values.to_vec(), call.params.filter.as_deref().cloned());
        let with_moments = self
            .kernels
            .iter()
            .filter_map(|kernel| if let Aggregate::Moment(input, _) = kernel { Some(*input) } else { None });
        let fits = match aggregate {
            Aggregate::Moment(..) => {
                with_moments.unique().filter(|&input| self.arguments[input].spelt != spelt).count() < MAX_MOMENTS
            }
            Aggregate::Quantile(..) => *result == data_type,
            _ => true,
        };
        if !fits || !aggregate.supports(&data_type) {
            return Ok(None);
        }
        let aggregate = aggregate.of(self.argument(compiler, spelt, data_type)?);
        self.kernels.extend((!self.kernels.contains(&aggregate)).then_some(aggregate));
        Ok(Some(aggregate))
    }

    /// The position of an argument, which is added if it is new.
    fn argument(
        &mut self,
        compiler: &Compiler,
        spelt: (Vec<Expr>, Option<Expr>),
        data_type: DataType,
    ) -> Result<usize> {
        let position = self.arguments.iter().position(|known| known.spelt == spelt).unwrap_or(self.arguments.len());
        if position == self.arguments.len() {
            let filter = spelt.1.as_ref().map(|filter| compiler.compile(filter)).transpose()?;
            let values = spelt.0.iter().map(|value| compiler.compile(value)).try_collect()?;
            self.arguments.push(CompiledArgument { values, filter, data_type, spelt });
        }
        Ok(position)
    }

    fn accumulate(&mut self, compiler: &Compiler, call: &Expr) -> Result<Source> {
        let position =
            self.accumulations.iter().position(|(known, _)| known == call).unwrap_or(self.accumulations.len());
        if position == self.accumulations.len() {
            self.accumulations.push((call.clone(), Accumulation::new(compiler, call)?));
        }
        Ok(Source::Accumulated(position))
    }

    /// Whether any of them reads this input column.
    pub fn reads(&self, name: &str) -> bool {
        let spelt = self.arguments.iter().flat_map(|CompiledArgument { spelt, .. }| spelt.0.iter().chain(&spelt.1));
        let mut exprs = spelt.chain(self.accumulations.iter().map(|(call, _)| call));
        exprs.any(|expr| expr.column_refs().iter().any(|column| column.name == name))
    }

    pub fn input_types(&self) -> Vec<DataType> {
        self.arguments.iter().map(|argument| argument.data_type.clone()).collect()
    }

    pub fn accumulation(&self, at: usize) -> &Accumulation {
        &self.accumulations[at].1
    }

    pub fn take_states(&mut self) {
        self.accumulations.iter_mut().for_each(|(_, accumulation)| accumulation.take_states());
    }

    /// Where an accumulation's columns are among the [`operands`](Self::operands).
    pub fn operand_columns(&self, at: usize) -> Range<usize> {
        let start = (0..at).map(|earlier| self.accumulation(earlier).width()).sum();
        start..start + self.accumulation(at).width()
    }

    pub fn accumulations(&self) -> impl ExactSizeIterator<Item = (&Accumulation, Range<usize>)> {
        (0..self.accumulations.len()).map(|at| (self.accumulation(at), self.operand_columns(at)))
    }

    /// What all the accumulations read of one batch.
    pub fn operands(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.accumulations.iter().map(|(_, accumulation)| accumulation.read(batch)).flatten_ok().collect()
    }

    /// What the kernels read of one batch.
    pub fn inputs(&self, batch: &RecordBatch) -> Result<Vec<AggregateInput>> {
        let input = |argument: &CompiledArgument| {
            let mut columns: Vec<ArrayRef> =
                argument.values.iter().map(|values| values.evaluate(batch)).try_collect()?;
            let passes = argument
                .filter
                .as_ref()
                .map(|filter| filter.holds(batch))
                .transpose()?
                .map(|passes| NullBuffer::new(passes.into_parts().0));
            let valid = columns
                .iter()
                .fold(passes, |valid, column| NullBuffer::union(valid.as_ref(), column.logical_nulls().as_ref()));
            let values = match &argument.data_type {
                DataType::Struct(fields) if columns.len() > 1 => {
                    Arc::new(StructArray::try_new(fields.clone(), columns, None)?)
                }
                _ => columns.remove(0),
            };
            Ok(AggregateInput { valid, values })
        };
        self.arguments.iter().map(input).collect()
    }
}

impl Measures {
    /// The positions of the accumulations that it reads.
    pub fn accumulations(&self) -> impl Iterator<Item = usize> {
        self.terms.iter().filter_map(|term| if let Source::Accumulated(at) = term { Some(*at) } else { None })
    }

    /// The search's own aggregates that it reads.
    pub fn kernels(&self) -> impl Iterator<Item = Aggregate> {
        self.terms.iter().filter_map(|term| if let Source::Kernel(aggregate) = term { Some(*aggregate) } else { None })
    }

    /// Each measure's name and its value for each of `count` groups, given that of each aggregate.
    pub fn evaluate(
        &self,
        count: usize,
        aggregate: impl Fn(Source) -> Result<ArrayRef>,
    ) -> Result<Vec<(&str, ArrayRef)>> {
        let mut terms = self.terms.iter();
        let terms = assemble(&self.schema, count, |_| match terms.next() {
            Some(&source) => aggregate(source),
            None => datafusion::common::internal_err!("a measure has more fields than aggregates"),
        })?;
        self.formulas.iter().map(|(name, formula)| Ok((name.as_str(), formula.evaluate(&terms)?))).collect()
    }
}
