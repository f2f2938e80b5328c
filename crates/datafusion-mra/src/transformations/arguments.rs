//! The arguments of one call, as the planner has resolved them.

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::{FeatureQuery, Formula};
use crate::error::Within;
use crate::expr::Placeholders;
use crate::expr::{is_constant, replace, spelling, to_formula};
use crate::types::Attribute;

/// A column that a kernel gets in its [`FeatureBatch`](super::FeatureBatch).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Input {
    pub(crate) position: usize,
    pub(crate) attribute: Attribute,
}

impl Input {
    /// The measure's or dimension's name, or the parameter's if the argument is an expression.
    pub fn name(&self) -> &str {
        self.attribute.name()
    }

    /// Its name and type.
    pub fn field(&self) -> &Field {
        &self.attribute.field
    }

    /// Whether it is one of the dimensions of its feature table.
    pub fn is_dimension(&self) -> bool {
        self.attribute.is_dimension()
    }

    /// Whether it is a sum or a count, so that its rows can be added up.
    pub fn is_additive(&self) -> bool {
        self.attribute.is_additive
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Argument {
    Inputs(Vec<Input>),
    /// An expression over the names of some sums.
    Formula(Expr, Vec<Input>),
    Constant(Expr),
    Query(Box<FeatureQuery>),
}

/// The arguments that a call gives, by parameter name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Arguments {
    pub(crate) given: Vec<(String, Argument)>,
}

impl Arguments {
    fn get(&self, name: &str) -> Option<&Argument> {
        self.given.iter().find(|(parameter, _)| parameter == name).map(|(_, argument)| argument)
    }

    /// Whether the call gives this argument.
    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The columns of an argument; none if it is left out.
    pub fn inputs(&self, name: &str) -> &[Input] {
        match self.get(name) {
            Some(Argument::Inputs(inputs) | Argument::Formula(_, inputs)) => inputs,
            _ => &[],
        }
    }

    /// The one column of an argument.
    pub fn input(&self, name: &str) -> Result<Input> {
        self.inputs(name).iter().cloned().exactly_one().map_err(|_| plan_datafusion_err!("{name} must be one column"))
    }

    /// The value of a constant. `None` if it is left out or NULL, or while it waits for a placeholder.
    pub fn constant(&self, name: &str) -> Option<&ScalarValue> {
        match self.get(name) {
            Some(Argument::Constant(Expr::Literal(value, _))) if !value.is_null() => Some(value),
            _ => None,
        }
    }

    /// A [`constant`](Self::constant) that must be a number.
    pub fn number(&self, name: &str) -> Result<Option<f64>> {
        self.typed(name, "a number", |value| {
            value.data_type().is_numeric().then(|| value.cast_to(&DataType::Float64).ok()?.try_into().ok())?
        })
    }

    /// A [`constant`](Self::constant) that must be a whole number.
    pub fn integer(&self, name: &str) -> Result<Option<i64>> {
        self.typed(name, "a whole number", |value| {
            value.data_type().is_integer().then(|| value.cast_to(&DataType::Int64).ok()?.try_into().ok())?
        })
    }

    /// A [`constant`](Self::constant) that must be true or false.
    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.typed(name, "true or false", |value| value.clone().try_into().ok())
    }

    /// A [`constant`](Self::constant) that must be text.
    pub fn text(&self, name: &str) -> Result<Option<&str>> {
        self.typed(name, "text in single quotes", |value| value.try_as_str().flatten())
    }

    /// An [`integer`](Self::integer) that must be from 1 to `most`.
    pub fn count(&self, name: &str, most: i64) -> Result<Option<usize>> {
        match self.integer(name)? {
            Some(count) if !(1..=most).contains(&count) => plan_err!("{name} must be from 1 to {most}, not {count}"),
            count => Ok(count.map(|count| count as usize)),
        }
    }

    /// The value that goes with a [`text`](Self::text) among `choices`, whatever its case. The first is the default.
    pub fn choice<T: Copy>(&self, name: &str, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text(name)?.or(choices.first().map(|(word, _)| *word)).unwrap_or_default();
        match choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(text)) {
            Some(&(_, value)) => Ok(value),
            None => plan_err!(
                "{name} must be {}, not '{text}'",
                choices.iter().map(|(word, _)| format!("'{word}'")).join(" or ")
            ),
        }
    }

    fn typed<'a, T>(
        &'a self,
        name: &str,
        kind: &str,
        read: impl Fn(&'a ScalarValue) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(value) = self.constant(name) else { return Ok(None) };
        read(value).map_or_else(|| plan_err!("{name} must be {kind}, not {value}"), |value| Ok(Some(value)))
    }

    /// A [`Query`](super::ParameterKind::Query) argument.
    pub fn query(&self, name: &str) -> Result<FeatureQuery> {
        match self.get(name) {
            Some(Argument::Query(query)) => Ok(query.as_ref().clone()),
            _ => plan_err!("{name} must be a query"),
        }
    }

    pub(crate) fn query_plans(&self) -> impl Iterator<Item = &datafusion::logical_expr::LogicalPlan> {
        self.given
            .iter()
            .filter_map(|(_, argument)| if let Argument::Query(query) = argument { Some(&query.plan) } else { None })
    }

    pub(crate) fn queries(&mut self) -> impl Iterator<Item = &mut FeatureQuery> {
        self.given
            .iter_mut()
            .filter_map(|(_, argument)| if let Argument::Query(query) = argument { Some(query.as_mut()) } else { None })
    }

    /// A [`Formula`](super::ParameterKind::Formula) argument.
    pub fn formula(&self, name: &str) -> Result<Formula> {
        match self.get(name) {
            Some(Argument::Formula(expr, sums)) => {
                let function = to_formula(expr, &sums.iter().map(Input::name).collect_vec()).within(name)?;
                Ok(Formula { function, sums: sums.clone(), exact: self.inputs(&Self::exact_name(name)).to_vec() })
            }
            _ => plan_err!("{name} must be a formula"),
        }
    }

    /// A [`Formulas`](super::ParameterKind::Formulas) argument.
    pub fn formulas(&self, name: &str) -> Result<Vec<(String, Formula)>> {
        let formulas = self.given.iter().filter(|(_, argument)| matches!(argument, Argument::Formula(..)));
        let entries = formulas.filter_map(|(full, _)| Some((full.strip_prefix(&Self::entry_name(name, ""))?, full)));
        entries.map(|(entry, full)| Ok((entry.to_owned(), self.formula(full)?))).collect()
    }

    /// The name under which one of the formulas of a `parameter` is listed.
    pub(crate) fn entry_name(parameter: &str, entry: &str) -> String {
        format!("{parameter}.{entry}")
    }

    /// The name under which a formula's sums are listed again, with the true distinct counts in place of their shares.
    pub(crate) fn exact_name(formula: &str) -> String {
        format!("{formula} by itself")
    }

    pub(crate) fn all_inputs(&self) -> impl Iterator<Item = &Input> {
        self.given.iter().flat_map(|(name, _)| self.inputs(name))
    }

    fn exprs(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.given.iter_mut().filter_map(|(_, argument)| match argument {
            Argument::Formula(expr, _) | Argument::Constant(expr) => Some(expr),
            Argument::Inputs(_) | Argument::Query(_) => None,
        })
    }

    pub(crate) fn bind(&mut self, parameters: &mut Placeholders) -> Result<()> {
        self.queries().try_for_each(|query| parameters.plan(&mut query.plan))?;
        self.exprs().try_for_each(|expr| parameters.expr(expr))
    }

    /// The arguments with every constant worked out by `evaluate`.
    pub(crate) fn evaluated(&self, evaluate: impl Fn(&Expr) -> Result<ScalarValue>) -> Result<Self> {
        let mut arguments = self.clone();
        for expr in arguments.exprs() {
            let literal = |part: &Expr| is_constant(part).then(|| Ok(Expr::Literal(evaluate(part)?, None))).transpose();
            *expr = replace(std::mem::take(expr), literal)?;
        }
        Ok(arguments)
    }

    /// The arguments for `EXPLAIN`, given the expression behind each input.
    pub(crate) fn spelling(&self, inputs: &[Expr]) -> String {
        let spell = |argument: &Argument| match argument {
            Argument::Inputs(listed) if listed.len() == 1 => spelling(&inputs[listed[0].position]),
            Argument::Inputs(listed) => {
                format!("[{}]", listed.iter().map(|input| spelling(&inputs[input.position])).join(", "))
            }
            Argument::Formula(expr, _) | Argument::Constant(expr) => spelling(expr),
            Argument::Query(query) => {
                format!("(SELECT {} …)", query.fields.iter().map(|field| field.name()).join(", "))
            }
        };
        self.given.iter().map(|(name, argument)| format!("{name} => {}", spell(argument))).join(", ")
    }
}
