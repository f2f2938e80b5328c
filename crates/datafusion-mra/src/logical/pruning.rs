//! What a crawl is told about the regions that are wanted of it.

use std::fmt;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, Operator as Comparison};
use itertools::Itertools;

use super::{Parameters, TransformCall};
use crate::expressions::spelling;

/// A number whose range over a region's subregions follows from the region's own aggregates.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Reach {
    /// A count, sum, minimum or maximum over the input.
    Aggregate(Expr),
    /// A column that a transformation declares a bound for, given the ranges of `inputs`.
    Output {
        call: Box<TransformCall>,
        column: usize,
        inputs: Vec<Reach>,
    },
    Constant(Expr),
    /// A reach times a constant.
    Scaled(Box<Reach>, Expr),
    Sum(Vec<Reach>),
    Abs(Box<Reach>),
}

impl Reach {
    /// This one and all inside it.
    fn parts(&self) -> Vec<&Self> {
        let inner = match self {
            Self::Aggregate(_) | Self::Constant(_) => &[],
            Self::Output { inputs, .. } | Self::Sum(inputs) => &inputs[..],
            Self::Scaled(inner, _) | Self::Abs(inner) => std::slice::from_ref(inner.as_ref()),
        };
        inner.iter().flat_map(Self::parts).chain([self]).collect()
    }

    pub fn aggregates(&self) -> Vec<&Expr> {
        self.parts()
            .into_iter()
            .filter_map(|part| if let Self::Aggregate(aggregate) = part { Some(aggregate) } else { None })
            .collect()
    }

    /// The calls whose bounds it uses.
    pub fn calls(&self) -> Vec<&TransformCall> {
        self.parts()
            .into_iter()
            .filter_map(|part| if let Self::Output { call, .. } = part { Some(call.as_ref()) } else { None })
            .collect()
    }

    pub fn bind(&mut self, parameters: &mut Parameters) -> Result<()> {
        match self {
            Self::Aggregate(expr) | Self::Constant(expr) => parameters.expr(expr),
            Self::Output { call, inputs, .. } => {
                call.bind(parameters).and_then(|()| inputs.iter_mut().try_for_each(|input| input.bind(parameters)))
            }
            Self::Scaled(inner, factor) => inner.bind(parameters).and_then(|()| parameters.expr(factor)),
            Self::Sum(terms) => terms.iter_mut().try_for_each(|term| term.bind(parameters)),
            Self::Abs(inner) => inner.bind(parameters),
        }
    }
}

/// A condition that every wanted region meets, and that can rule out whole subtrees.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Pruning {
    /// `reach comparison constant`, where the predicate calls the left side `name`.
    Compare {
        name: String,
        reach: Box<Reach>,
        comparison: Comparison,
        constant: Box<Expr>,
    },
    All(Vec<Pruning>),
    Any(Vec<Pruning>),
}

impl Pruning {
    pub fn reaches(&self) -> Vec<&Reach> {
        match self {
            Self::Compare { reach, .. } => vec![reach],
            Self::All(parts) | Self::Any(parts) => parts.iter().flat_map(Self::reaches).collect(),
        }
    }

    pub fn bind(&mut self, parameters: &mut Parameters) -> Result<()> {
        match self {
            Self::Compare { reach, constant, .. } => reach.bind(parameters).and_then(|()| parameters.expr(constant)),
            Self::All(parts) | Self::Any(parts) => parts.iter_mut().try_for_each(|part| part.bind(parameters)),
        }
    }
}

impl fmt::Display for Pruning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Compare { name, comparison, constant, .. } => write!(f, "{name} {comparison} {}", spelling(constant)),
            Self::All(parts) => write!(f, "({})", parts.iter().join(" AND ")),
            Self::Any(parts) => write!(f, "({})", parts.iter().join(" OR ")),
        }
    }
}

/// A condition on one attribute's value, which every wanted region that has the attribute meets.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ValueFilter {
    pub attribute: String,
    pub condition: Expr,
    /// Whether the crawl's input is filtered by it too.
    pub is_in_scan: bool,
}
