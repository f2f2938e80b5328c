//! The spellings of a family of schemas.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use itertools::Itertools;
use mra_cube::{Family, MAX_DIMENSIONS};

use super::term::TermArguments;
use super::{Binder, Form, Term};
use crate::error::Within;
use crate::names::Word;
use crate::value::Schemas;

/// The attributes that a family can name.
pub(super) struct Choices<'a> {
    /// What errors call them.
    pub kind: &'static str,
    pub names: Vec<&'a str>,
    /// What `*` stands for.
    pub rest: Vec<&'a str>,
}

/// A family as a query gives it.
pub(super) struct Spelt {
    /// Over the query's names, in the order of first mention.
    pub schemas: Schemas,
    /// The input's name for each attribute.
    pub sources: Vec<String>,
}

impl Spelt {
    /// Grouping sets, in which `cube` and `rollup` include the empty schema.
    pub fn grouping_sets(binder: &mut Binder, term: &Term, choices: &Choices) -> Result<Self> {
        Self::parse(binder, term, choices, true)
    }

    /// Region schemas, which have the empty one only where it is listed outside a product.
    pub fn regions(binder: &mut Binder, term: &Term, choices: &Choices) -> Result<Self> {
        Self::parse(binder, term, choices, false)
    }

    fn parse(binder: &mut Binder, term: &Term, choices: &Choices, keeps_empty: bool) -> Result<Self> {
        match term.form()? {
            Form::Name(name) => return plan_err!("expected a list of schemas, not a name; write [[{name}]]"),
            Form::List(items) if items.is_empty() => {
                return plan_err!("the list has no schemas; [[]] is the empty schema");
            }
            Form::List(items) if is_schema(&items)? => {
                let names = items.iter().join(", ");
                return plan_err!(
                    "expected a list of schemas; write [[{names}]] for one schema, or cube({names}) for every combination"
                );
            }
            _ => {}
        }
        let mut parser = Parser { binder, choices, names: Vec::new(), sources: Vec::new() };
        let mut family = parser.family(term)?;
        if !keeps_empty && !lists_empty(term)? {
            family = family.difference(&Family::unit())?;
        }
        if family.is_empty() {
            return plan_err!("{term} has no schemas");
        }
        Schemas::check_names(&parser.names.iter().map(String::as_str).collect_vec())?;
        Ok(Self { schemas: Schemas { attributes: parser.names, family }, sources: parser.sources })
    }
}

/// Whether a list holds attributes, and not families.
fn is_schema(items: &[Term]) -> Result<bool> {
    let forms: Vec<Form> = items.iter().map(Term::form).try_collect()?;
    Ok(forms.iter().all(|form| matches!(form, Form::Name(_) | Form::Text(_))))
}

fn lists_empty(term: &Term) -> Result<bool> {
    match term.form()? {
        Form::List(items) => {
            Ok(items.is_empty() || items.iter().map(lists_empty).fold_ok(false, |any, one| any || one)?)
        }
        _ => Ok(false),
    }
}

struct Parser<'a, 'b> {
    binder: &'a mut Binder<'b>,
    choices: &'a Choices<'a>,
    names: Vec<String>,
    sources: Vec<String>,
}

impl Parser<'_, '_> {
    fn family(&mut self, term: &Term) -> Result<Family> {
        match term.form()? {
            Form::List(items) if is_schema(&items)? => {
                Ok(Family::single(&items.iter().map(|item| self.attribute(&item.name()?)).collect::<Result<Vec<_>>>()?))
            }
            Form::List(items) => {
                Ok(Family::any_of(&items.iter().map(|item| self.family(item)).collect::<Result<Vec<_>>>()?)?)
            }
            Form::Product(left, right) => Ok(self.family(&left)?.product(&self.family(&right)?)?),
            Form::Call(name, arguments) => {
                let is_cube = name.resolve("family", ["cube", "rollup"])? == "cube";
                self.lattice(is_cube, arguments).within(&name.text)
            }
            Form::Name(name) => plan_err!("expected a schema, not a name; write [{name}]"),
            _ => plan_err!(
                "expected a list of schemas, cube(…), rollup(…) or a product of those, not {term}; an expression must first become a column of the input"
            ),
        }
    }

    /// `cube` or `rollup`.
    fn lattice(&mut self, is_cube: bool, arguments: TermArguments) -> Result<Family> {
        let (mut terms, mut max_degree) = (Vec::new(), MAX_DIMENSIONS);
        for (name, term) in arguments {
            match name {
                Some(name) => max_degree = self.degree(&term).within(name.resolve("argument", ["max_degree"])?)?,
                None => terms.push(term),
            }
        }
        // The paper writes `cube([a, b])` for the cube of two attributes.
        if let [only] = &terms[..] {
            terms = only.items()?;
        }
        let mut parts = Vec::new();
        for term in &terms {
            match term.form()? {
                Form::Star => {
                    for name in &self.choices.rest {
                        parts.push(Family::single(&[self.attribute(&Word::exact(*name))?]));
                    }
                }
                Form::Name(_) | Form::Text(_) => parts.push(Family::single(&[self.attribute(&term.name()?)?])),
                _ => parts.push(self.family(term)?),
            }
        }
        // From the last part back, so that each step adds one node on top of the diagram.
        let extend = |rest: Family, part: &Family| {
            let without = if is_cube { rest.clone() } else { Family::unit() };
            part.product(&rest)?.union(&without)?.up_to_degree(max_degree)
        };
        Ok(parts.iter().rev().try_fold(Family::unit(), extend)?)
    }

    fn degree(&mut self, term: &Term) -> Result<usize> {
        let value = self.binder.literal(term)?;
        match value.cast_to(&DataType::UInt64) {
            Ok(ScalarValue::UInt64(Some(degree))) if value.data_type().is_integer() => {
                Ok(degree.min(MAX_DIMENSIONS as u64) as usize)
            }
            _ => plan_err!("expected a whole number from 0 up, not {term}"),
        }
    }

    fn attribute(&mut self, word: &Word) -> Result<usize> {
        let source = word.resolve(self.choices.kind, self.choices.names.iter().copied())?;
        if let Some(position) = self.sources.iter().position(|known| known == source) {
            return Ok(position);
        }
        if self.sources.len() == MAX_DIMENSIONS {
            return plan_err!("there are more dimensions than the limit of {MAX_DIMENSIONS}");
        }
        self.names.push(word.text.clone());
        self.sources.push(source.into());
        Ok(self.sources.len() - 1)
    }
}
