//! `represent`: a space, clustered by region.

use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::Family;

use super::{Details, Needs, Node, Operation, Rename};
use crate::types::{Attribute, Feature, SCHEMA, Schemas, Slices, Space, Value, names, table_fields};

/// Where one feature table comes from.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Block {
    pub name: String,
    /// The space's attributes, and their names in the table.
    pub columns: Vec<Rename>,
    /// Whether a region is dropped when it has no row here.
    pub is_required: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Represent {
    /// The dimensions of the space's relations.
    pub relations: Schemas,
    pub regions: Schemas,
    /// The space's name for each attribute of `regions`.
    pub sources: Vec<String>,
    pub blocks: Vec<Block>,
}

impl Represent {
    /// Checks that every block matches a relation of `space`, which is what `input` gives.
    pub fn over(self, input: LogicalPlan, space: &Space) -> Result<LogicalPlan> {
        let attribute = |from: &str, to: &str| match space.attribute(from) {
            Some(attribute) => Ok(attribute.renamed(to)),
            None => plan_err!("the space has no attribute {from}"),
        };
        let feature = |block: &Block| {
            let columns =
                block.columns.iter().map(|column| attribute(&column.from, &column.to)).collect::<Result<_>>()?;
            Ok(Feature { name: block.name.clone(), columns })
        };
        let attributes: Vec<Attribute> =
            self.sources.iter().zip(self.regions.names()).map(|(from, to)| attribute(from, to)).try_collect()?;
        let features: Vec<Feature> = self.blocks.iter().map(feature).collect::<Result<_>>()?;
        let renamed =
            attributes.iter().chain(features.iter().flat_map(|feature| &feature.columns)).filter(|a| a.is_dimension());
        let dimensions =
            renamed.map(Attribute::name).chain(names(&space.dimensions)).unique().map(Into::into).collect();
        let slices = Slices { attributes, family: self.regions.family.clone(), features, dimensions };
        slices.check()?;
        self.blocks.iter().try_for_each(|block| self.check_block(block, space))?;
        Ok(Node::value(self, input, Value::Slices(slices))?.into_plan())
    }

    /// The position among the space's dimensions of the attribute that it calls `name`.
    pub fn dimension(&self, name: &str) -> Option<usize> {
        self.relations.names().position(|dimension| dimension == name)
    }

    /// The dimensions of a block's feature table, as positions among the space's.
    pub fn dimensions_of(&self, block: &Block) -> Vec<usize> {
        block.columns.iter().filter_map(|column| self.dimension(&column.from)).collect()
    }

    /// The dimensions of the relations that `block` is read from, for these region schemas.
    fn matched(&self, regions: &Family, block: &Block) -> Result<Family> {
        let dimensions = self.sources.iter().map(|source| self.dimension(source)).collect_vec();
        Ok(regions.renumber(&dimensions)?.product(&Family::single(&self.dimensions_of(block)))?)
    }

    /// The dimensions of all the relations that are read.
    pub fn relations_read(&self) -> Result<Family> {
        let each: Vec<Family> =
            self.blocks.iter().map(|block| self.matched(&self.regions.family, block)).try_collect()?;
        Ok(Family::any_of(&each)?)
    }

    fn check_block(&self, block: &Block, space: &Space) -> Result<()> {
        if let Some(column) = block.columns.iter().find(|column| self.sources.contains(&column.from)) {
            return plan_err!(
                "{} is both a region attribute and a column of a feature table; leave it out of one",
                column.from
            );
        }
        let values = block
            .columns
            .iter()
            .map(|column| column.from.as_str())
            .filter(|name| self.dimension(name).is_none())
            .collect_vec();
        let check = |regions: &Family, values: &[&str]| {
            let missing = self.matched(regions, block)?.difference(&space.schemas_with(values)?.family)?;
            let Some(schema) = missing.schemas().next() else { return Ok(()) };
            let wanted = schema
                .iter()
                .map(|&dimension| self.relations.attributes[dimension].as_str())
                .chain(values.iter().copied())
                .join(", ");
            plan_err!(
                "no relation has just the dimensions {} and the attributes [{wanted}]; the space has {}",
                self.relations.spelling(&schema),
                space.listing()
            )
        };
        check(&self.regions.family, &values)?;
        // A value can be a region attribute too, and must then be in the relation.
        for (position, source) in self.sources.iter().enumerate().filter(|(_, source)| self.dimension(source).is_none())
        {
            check(
                &self.regions.family.difference(&self.regions.family.lacking(position)?)?,
                &[&values[..], &[source]].concat(),
            )?;
        }
        Ok(())
    }

    /// The columns of `block` that `output` has, and the dimensions, by which they are sorted.
    pub fn columns_read<'a>(&'a self, block: &'a Block, output: &'a Schema) -> impl Iterator<Item = &'a Rename> {
        let fields = output.field_with_name(&block.name).ok().and_then(|field| table_fields(field.data_type()));
        let is_read = move |column: &&Rename| {
            fields.is_some_and(|fields| fields.find(&column.to).is_some() || self.dimension(&column.from).is_some())
        };
        block.columns.iter().filter(is_read)
    }
}

impl Operation for Represent {
    fn name(&self) -> &'static str {
        "Represent"
    }

    fn details(&self) -> Details {
        let block =
            |block: &Block| format!("{}: [{}]", block.name, block.columns.iter().map(|column| &column.to).join(", "));
        let mut details = vec![
            ("regions", self.regions.to_string()),
            ("features", format!("{{{}}}", self.blocks.iter().map(block).join(", "))),
        ];
        details.extend(self.blocks.iter().all(|block| !block.is_required).then(|| ("alignment", "outer".into())));
        details
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        let columns =
            self.blocks.iter().flat_map(|block| self.columns_read(block, output)).map(|column| column.from.as_str());
        self.sources.iter().map(String::as_str).chain([SCHEMA]).chain(columns).for_each(|name| needs.add(name));
        needs
    }
}
