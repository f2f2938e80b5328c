//! `represent(space, region_schemas, feature_schemas, alignment)`, and `slice_represent`, which is that of `flatten`.

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;

use super::Function;
use crate::logical::recognise;
use crate::logical::{Block, Rename, Represent};
use crate::names::{Word, unused};
use crate::sql::family::{Choices, Spelt};
use crate::sql::{Binder, Call, Form, Term};
use crate::types::{Space, Value, names};

pub(super) const REPRESENT: Function = Function {
    name: "represent",
    summary: "Regroups a space by region",
    parameters: &["space", "region_schemas", "feature_schemas", "alignment"],
    build,
};

pub(super) const SLICE_REPRESENT: Function = Function {
    name: "slice_represent",
    summary: "Regroups slices by other regions",
    parameters: &["slices", "region_schemas", "feature_schemas", "dimensions", "alignment"],
    build: slice_represent,
};

fn slice_represent(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let flat = super::flatten::build(binder, call)?;
    let Some(Value::Space(space)) = recognise(&flat)? else { return plan_err!("the slices did not become a space") };
    represent(binder, call, flat, &space)
}

fn build(binder: &mut Binder, call: &Call) -> Result<LogicalPlan> {
    let (input, space) = call.required("space", |term| binder.space(term))?;
    represent(binder, call, input, &space)
}

/// Reads the arguments that `represent` and `slice_represent` share.
fn represent(binder: &mut Binder, call: &Call, input: LogicalPlan, space: &Space) -> Result<LogicalPlan> {
    let is_required =
        call.optional("alignment", |term| term.choice(&[("inner", true), ("outer", false)]))?.unwrap_or(true);
    let mut blocks = call.required("feature_schemas", |term| blocks(term, space, is_required))?;
    let used = blocks.iter().flat_map(|block| &block.columns).map(|column| column.from.as_str()).collect_vec();
    let Spelt { schemas, sources, .. } =
        call.required("region_schemas", |term| Spelt::regions(binder, term, &choices(space, &used)))?;
    for block in &mut blocks {
        block.name = unused(&block.name, |name| schemas.names().contains(&name));
    }
    Represent { relations: space.schemas_with(&[])?, regions: schemas, sources, blocks }.over(input, space)
}

/// Any attribute of a space can be a region's; `*` is the dimensions that are not `used`.
pub(super) fn choices<'a>(space: &'a Space, used: &[&str]) -> Choices<'a> {
    let rest = names(&space.dimensions).filter(|name| !used.contains(name)).collect();
    Choices {
        kind: "attribute",
        names: space.attributes().map(|attribute| attribute.name()).collect(),
        rest,
        is_table: false,
    }
}

fn blocks(term: &Term, space: &Space, is_required: bool) -> Result<Vec<Block>> {
    let block = |name: Option<Word>, term: &Term| {
        let rename =
            |word: Word| Ok(Rename::new(word.resolve("attribute", space.attributes().map(|a| a.name()))?, word.text));
        let columns: Vec<Rename> = term.names()?.into_iter().map(rename).collect::<Result<_>>()?;
        if columns.is_empty() {
            return plan_err!("a feature table needs at least one attribute");
        }
        let name = name.map_or_else(|| columns.iter().map(|column| &column.to).join("_"), |name| name.text);
        Ok(Block { name, columns, is_required })
    };
    let blocks: Vec<Block> = match (term.entries()?, term.form()?) {
        (Some(entries), _) => entries.into_iter().map(|(name, term)| block(Some(name), &term)).try_collect()?,
        (None, Form::List(items)) if items.iter().all(|item| matches!(item.form(), Ok(Form::List(_)))) => {
            let blocks: Vec<Block> = items.iter().map(|item| block(None, item)).try_collect()?;
            blocks.into_iter().unique().collect()
        }
        _ => {
            return plan_err!(
                "expected lists of attributes, as in [[date, cpc], [cost]] or {{daily: [date, cpc]}}, not {term}"
            );
        }
    };
    if blocks.is_empty() {
        return plan_err!("at least one feature table is needed");
    }
    Ok(blocks)
}
