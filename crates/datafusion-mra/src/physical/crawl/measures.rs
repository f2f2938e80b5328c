//! How each aggregate of a crawl runs: in the search's own states, or else in DataFusion's accumulator.
//!
//! The choice does not depend on the memory limit or on the cluster. In these cases each packed row carries its row
//! number, and each region's rows are gathered, which costs several times as much:
//!
//! - There is a tally and more than one key, unless every table has a unit's moments by all of them.
//! - An aggregate runs in DataFusion's accumulator, as does the variance of a fifth argument.
//! - Rows with a quantile have been merged, in cells, for want of memory or on a cluster, and so have weights.
//!
//! On a cluster, accumulators with small states, such as `bit_or`, merge before the shuffle. With `array_agg` and its
//! like, rows travel as they are.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StructArray};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{Expr, ExprSchemable, cast, lit};
use itertools::Itertools;
use mra_cube::{Aggregate, AggregateInput, MAX_MOMENTS, Quantile, listed_type, value_list_type};

use crate::expr::{CountedFlags, Merge, counts_rows, divide, kernel, replace, spelling};
use crate::logical::Details;
use crate::names::column;
use crate::physical::accumulate::Accumulation;
use crate::physical::batch::assemble;
use crate::physical::compile::{Compiled, Compiler};
use crate::types::strict_cast;

/// Where the values of one aggregate come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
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
    /// Whether its one column has lists of such values, with their counts.
    is_listed: bool,
    filter: Option<Compiled>,
}

/// All the aggregates of one crawl. Each is computed once, however many measures use it.
#[derive(Debug, Default)]
pub(crate) struct Aggregates {
    arguments: Vec<CompiledArgument>,
    pub kernels: Vec<Aggregate>,
    accumulations: Vec<(Expr, Accumulation)>,
    /// Each call of a measure, with the name of its method.
    shown: Vec<(&'static str, String)>,
}

/// The measures of one feature table.
#[derive(Debug)]
pub(crate) struct Measures {
    terms: Vec<Method>,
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
        let mut terms: Vec<(Method, DataType)> = Vec::new();
        let mut refer = |term: Method, data_type: DataType| {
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
                self.formula(compiler, part, &mut refer).map(Some)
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

    /// A simplified call as an expression of its terms. `refer` gives the column of a term that has some type.
    fn formula(
        &mut self,
        compiler: &Compiler,
        call: &Expr,
        refer: &mut impl FnMut(Method, DataType) -> Expr,
    ) -> Result<Expr> {
        let data_type = call.get_type(&compiler.schema)?;
        let flags = CountedFlags::of(call);
        let kernel = match &flags {
            Some(flags) => self.kernel_for(compiler, &compiler.simplify(&flags.sum)?)?,
            None => self.kernel_for(compiler, call)?,
        };
        let method = kernel.map_or_else(|| self.accumulate(compiler, call), |kernel| Ok(Method::Kernel(kernel)))?;
        self.shown.push((self.name_of(method), spelling(call)));
        let mut count = |aggregate: Aggregate| refer(Method::Kernel(aggregate), DataType::Int64);
        if let Some((flags, sum)) = flags.zip(kernel) {
            return Ok(if flags.is_any { count(sum).gt(lit(0_i64)) } else { count(sum).eq(lit(0_i64)) });
        }
        Ok(match (kernel, call) {
            (Some(Aggregate::Mean(input)), _) if data_type == DataType::Float64 => {
                let count = count(Aggregate::Count(input));
                divide(refer(Method::Kernel(Aggregate::Sum(input)), data_type), count)
            }
            (Some(distinct @ Aggregate::Distinct(_)), _) if data_type != DataType::Int64 => {
                cast(count(distinct), data_type)
            }
            (Some(sum), Expr::AggregateFunction(call)) if Merge::of(&call.func) == Some(Merge::Count) => {
                coalesce(vec![count(sum), lit(0_i64)])
            }
            _ => refer(method, data_type),
        })
    }

    /// The search's own aggregate for a simplified call, if it has one for those types. An `avg` of floats is a sum and a count.
    pub fn kernel_for(&mut self, compiler: &Compiler, expr: &Expr) -> Result<Option<Aggregate>> {
        let Expr::AggregateFunction(call) = expr else { return Ok(None) };
        let Some((aggregate, values)) = kernel(call) else { return Ok(None) };
        if counts_rows(call) && call.params.filter.is_none() {
            return Ok(Some(Aggregate::Rows));
        }
        let types: Vec<DataType> = values.iter().map(|value| value.get_type(&compiler.schema)).try_collect()?;
        let of_lists = Merge::of(&call.func).filter(|merge| merge.reads_lists());
        let data_type = match (&types[..], of_lists) {
            ([lists], Some(merge)) => merge.value_type(lists)?,
            ([only], None) => only.clone(),
            _ => DataType::Struct(types.into_iter().map(|data_type| Field::new("variable", data_type, true)).collect()),
        };
        let spelt = (values.to_vec(), call.params.filter.as_deref().cloned());
        let with_moments = self
            .kernels
            .iter()
            .filter_map(|kernel| if let Aggregate::Moment(input, _) = kernel { Some(*input) } else { None });
        let parts = match aggregate {
            Aggregate::Mean(_) if data_type == DataType::Float64 => vec![Aggregate::Sum(0), Aggregate::Count(0)],
            Aggregate::Moment(..)
                if with_moments.unique().filter(|&input| self.arguments[input].spelt != spelt).count()
                    >= MAX_MOMENTS =>
            {
                return Ok(None);
            }
            Aggregate::Quantile(_, Quantile::Median | Quantile::Share(_))
                if expr.get_type(&compiler.schema)? != data_type =>
            {
                return Ok(None);
            }
            _ => vec![aggregate],
        };
        if !parts.iter().all(|part| part.supports(&data_type)) {
            return Ok(None);
        }
        let is_same = |known: &CompiledArgument| {
            (&known.spelt, &known.data_type, known.is_listed) == (&spelt, &data_type, of_lists.is_some())
        };
        let input = self.arguments.iter().position(is_same).unwrap_or(self.arguments.len());
        if input == self.arguments.len() {
            let filter = spelt.1.as_ref().map(|filter| compiler.compile(filter)).transpose()?;
            let values = spelt.0.iter().map(|value| compiler.compile(value)).try_collect()?;
            self.arguments.push(CompiledArgument { values, filter, data_type, spelt, is_listed: of_lists.is_some() });
        }
        self.kernels =
            self.kernels.iter().copied().chain(parts.into_iter().map(|part| part.of(input))).unique().collect();
        Ok(Some(aggregate.of(input)))
    }

    /// What `EXPLAIN` calls a method.
    fn name_of(&self, method: Method) -> &'static str {
        match method {
            Method::Kernel(kernel) if kernel.ranked_input().is_some() => "by_rank",
            Method::Kernel(_) => "in_lanes",
            Method::Accumulated(at) if self.accumulation(at).over().is_some() => "by_unit",
            Method::Accumulated(_) => "in_accumulators",
        }
    }

    /// For `EXPLAIN`, the calls that run by each method.
    pub fn details(&self) -> Details {
        let methods = self.shown.iter().map(|(method, _)| *method).unique();
        let calls = |method: &str| {
            self.shown.iter().filter(|(own, _)| *own == method).map(|(_, call)| call).unique().join(", ")
        };
        methods.map(|method| (method, format!("[{}]", calls(method)))).collect()
    }

    /// Whether the state of many rows is about as small as one row, but for the values that are ranked.
    pub fn can_merge(&self) -> bool {
        self.accumulations().all(|(accumulation, _)| accumulation.has_small_state())
    }

    /// Whether one of them gives all of a group's distinct values.
    pub fn lists_values(&self) -> bool {
        self.kernels.iter().any(|kernel| matches!(kernel, Aggregate::Values(_)))
    }

    /// The positions of the [inputs](Self::inputs) that are lists of values.
    pub fn listed_inputs(&self) -> Vec<usize> {
        self.arguments.iter().positions(|argument| argument.is_listed).collect()
    }

    fn accumulate(&mut self, compiler: &Compiler, call: &Expr) -> Result<Method> {
        let position =
            self.accumulations.iter().position(|(known, _)| known == call).unwrap_or(self.accumulations.len());
        if position == self.accumulations.len() {
            self.accumulations.push((call.clone(), Accumulation::new(compiler, call)?));
        }
        Ok(Method::Accumulated(position))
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
                values if argument.is_listed && listed_type(columns[0].data_type()) != Some(values) => {
                    strict_cast(&columns[0], &value_list_type(values))?
                }
                _ => columns.remove(0),
            };
            Ok(AggregateInput::new(values, valid))
        };
        self.arguments.iter().map(input).collect()
    }
}

impl Measures {
    /// The positions of the accumulations that it reads.
    pub fn accumulations(&self) -> impl Iterator<Item = usize> {
        self.terms.iter().filter_map(|term| if let Method::Accumulated(at) = term { Some(*at) } else { None })
    }

    /// The search's own aggregates that it reads.
    pub fn kernels(&self) -> impl Iterator<Item = Aggregate> {
        self.terms.iter().filter_map(|term| if let Method::Kernel(aggregate) = term { Some(*aggregate) } else { None })
    }

    /// Each measure's name and its value for each of `count` groups, given that of each aggregate.
    pub fn evaluate(
        &self,
        count: usize,
        aggregate: impl Fn(Method) -> Result<ArrayRef>,
    ) -> Result<Vec<(&str, ArrayRef)>> {
        let mut terms = self.terms.iter();
        let terms = assemble(&self.schema, count, |_| match terms.next() {
            Some(&source) => aggregate(source),
            None => datafusion::common::internal_err!("a measure has more fields than aggregates"),
        })?;
        self.formulas.iter().map(|(name, formula)| Ok((name.as_str(), formula.evaluate(&terms)?))).collect()
    }
}
