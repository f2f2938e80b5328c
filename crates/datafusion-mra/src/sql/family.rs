//! The spellings of a family of schemas.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::Expr;
use itertools::Itertools;
use mra_cube::{Family, MAX_DIMENSIONS};

use super::term::TermArguments;
use super::{Binder, Call, Form, Term};
use crate::error::Within;
use crate::names::Word;
use crate::types::Schemas;

/// The attributes that a family can name.
pub(super) struct Choices<'a> {
    /// What errors call them.
    pub kind: &'static str,
    pub names: Vec<&'a str>,
    /// What `*` stands for.
    pub rest: Vec<&'a str>,
    /// Whether the input has rows that `bins` can cut.
    pub is_table: bool,
}

/// A family as a query gives it.
pub(super) struct Spelt {
    /// Over the query's names, in the order of first mention.
    pub schemas: Schemas,
    /// The input's name for each attribute.
    pub sources: Vec<String>,
    /// The attributes that are ranges of their source's values, by position.
    pub bins: Vec<(usize, Bins)>,
}

/// The second argument of `bins`.
#[derive(Clone, PartialEq)]
pub(super) enum Bins {
    AtMost(usize),
    Cuts(Vec<Expr>),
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

    /// One list of attributes, or `*` for the columns that nothing else uses.
    pub fn dimensions(binder: &mut Binder, term: &Term, choices: &Choices) -> Result<Self> {
        let mut parser =
            Parser { binder, choices, names: Vec::new(), sources: Vec::new(), bins: Vec::new(), whole: Vec::new() };
        for item in term.items()? {
            match item.form()? {
                _ if item.is_star()? => {
                    choices.rest.iter().try_for_each(|name| parser.attribute(&Word::exact(*name)).map(drop))?
                }
                form if is_attribute(&form) => parser.item(&item).map(drop)?,
                _ => {
                    return plan_err!(
                        "expected a list of columns, as in [device, country], not {item}; {}",
                        how_to_name(&item)
                    );
                }
            }
        }
        let family = Family::single(&(0..parser.names.len()).collect_vec());
        parser.finish(family)
    }

    /// The same, unless it has no column.
    pub fn not_empty(self) -> Result<Self> {
        if self.schemas.attributes.is_empty() { plan_err!("name at least one column") } else { Ok(self) }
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
        let mut parser =
            Parser { binder, choices, names: Vec::new(), sources: Vec::new(), bins: Vec::new(), whole: Vec::new() };
        let mut family = parser.family(term)?;
        if !keeps_empty && !lists_empty(term)? {
            family = family.difference(&Family::unit())?;
        }
        if family.is_empty() {
            return plan_err!("{term} has no schemas");
        }
        parser.finish(family)
    }
}

fn how_to_name(expression: &Term) -> String {
    format!("to use an expression, name it in the input, as in (SELECT *, {expression} AS my_name FROM …)")
}

/// Whether a list holds attributes, and not families.
fn is_schema(items: &[Term]) -> Result<bool> {
    let forms: Vec<Form> = items.iter().map(Term::form).try_collect()?;
    Ok(forms.iter().all(is_attribute))
}

fn is_attribute(form: &Form) -> bool {
    matches!(form, Form::Name(_) | Form::Text(_)) || matches!(form, Form::Call(name, _) if name.text == "bins")
}

fn is_expression(form: &Form) -> bool {
    !is_attribute(form)
        && !matches!(form, Form::List(_))
        && !matches!(form, Form::Call(name, _) if name.text == "cube" || name.text == "rollup")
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
    bins: Vec<(usize, Bins)>,
    /// The attributes that are named without `bins`.
    whole: Vec<usize>,
}

impl Parser<'_, '_> {
    fn finish(self, family: Family) -> Result<Spelt> {
        if let Some((position, _)) = self.bins.iter().find(|(position, _)| self.whole.contains(position)) {
            return plan_err!(
                "{} is named both in bins and by itself; copy the column under another name",
                self.names[*position]
            );
        }
        Schemas::check_names(&self.names.iter().map(String::as_str).collect_vec())?;
        Ok(Spelt { schemas: Schemas { attributes: self.names, family }, sources: self.sources, bins: self.bins })
    }

    fn family(&mut self, term: &Term) -> Result<Family> {
        match term.form()? {
            Form::List(items) if is_schema(&items)? => {
                Ok(Family::single(&items.iter().map(|item| self.item(item)).collect::<Result<Vec<_>>>()?))
            }
            Form::List(items) => {
                // Among names, it is the expression that is at fault.
                if items.iter().any(|item| matches!(item.form(), Ok(Form::Name(_))))
                    && let Some(other) = items.iter().find(|item| item.form().is_ok_and(|form| is_expression(&form)))
                {
                    return plan_err!("expected a name, not {other}; {}", how_to_name(other));
                }
                Ok(Family::any_of(&items.iter().map(|item| self.family(item)).collect::<Result<Vec<_>>>()?)?)
            }
            Form::Product(left, _) if matches!(left.form()?, Form::Name(_)) => {
                plan_err!(
                    "expected a product of families, such as [[{left}]] * cube(…), not {term}; {}",
                    how_to_name(term)
                )
            }
            Form::Product(left, right) => Ok(self.family(&left)?.product(&self.family(&right)?)?),
            Form::Call(name, _) if name.text == "bins" => {
                plan_err!("bins is an attribute, not a schema; write [[{term}]] or cube({term})")
            }
            Form::Call(name, arguments) => {
                let is_slip = |family: &str| strsim::damerau_levenshtein(family, &name.text.to_lowercase()) <= 2;
                if !is_slip("cube") && !is_slip("rollup") {
                    return plan_err!("there is no family named {name}, only cube and rollup; {}", how_to_name(term));
                }
                let is_cube = name.resolve("family", ["cube", "rollup"])? == "cube";
                self.lattice(is_cube, arguments).within(&name.text)
            }
            Form::Name(name) => plan_err!("expected a schema, not a name; write [{name}]"),
            _ => plan_err!(
                "expected a list of schemas, cube(…), rollup(…) or a product of those, not {term}; {}",
                how_to_name(term)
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
                form if is_attribute(&form) => parts.push(Family::single(&[self.item(term)?])),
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

    /// A name, or `bins` of one.
    fn item(&mut self, term: &Term) -> Result<usize> {
        let Form::Call(_, arguments) = term.form()? else {
            let position = self.attribute(&term.name()?)?;
            self.whole.push(position);
            return Ok(position);
        };
        self.binned(arguments).within("bins")
    }

    fn binned(&mut self, arguments: TermArguments) -> Result<usize> {
        if !self.choices.is_table {
            return plan_err!(
                "it cuts the rows of a plain table; use it where the space is made, and only the name here"
            );
        }
        let call = Call::new(&["column", "bins"], 2, arguments)?;
        let position = call.required("column", |term| self.attribute(&term.name()?))?;
        let bins = match call.term("bins")?.form()? {
            Form::List(cuts) if !cuts.is_empty() => {
                Bins::Cuts(cuts.iter().map(|cut| self.binder.constant(cut)).try_collect()?)
            }
            _ => match self
                .binder
                .literal(call.term("bins")?)
                .map(|count| (count.data_type().is_integer(), count.cast_to(&DataType::UInt64)))
            {
                Ok((true, Ok(ScalarValue::UInt64(Some(count @ 1..=1_000_000))))) => Bins::AtMost(count as usize),
                _ => {
                    return plan_err!(
                        "expected a number of ranges from 1 to 1000000, or a list of cuts, not {}",
                        call.term("bins")?
                    );
                }
            },
        };
        match self.bins.iter().find(|(binned, _)| *binned == position) {
            Some((_, earlier)) if *earlier != bins => {
                return plan_err!("{} is cut in two ways; copy the column under another name", self.names[position]);
            }
            Some(_) => {}
            None => self.bins.push((position, bins)),
        }
        Ok(position)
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
