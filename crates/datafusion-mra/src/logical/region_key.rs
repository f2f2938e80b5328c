//! The key on which `slice_join` matches regions.

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;
use itertools::Itertools;
use mra_cube::Family;

use super::{Details, Needs, Node, Operation};
use crate::types::{SCHEMA, Schemas};

/// Gives each slice a row, with a [key](Self::COLUMN), for each region that it can join with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RegionKey {
    pub regions: Schemas,
    /// The attributes that both sides have: each one's position here, and the type it is compared in.
    pub shared: Vec<(usize, DataType)>,
    /// The schemas that a key can have, over positions in `shared`.
    pub keys: Family,
    /// Whether a region has the key of every region that contains it, and not only its own.
    pub includes_coarser: bool,
}

impl RegionKey {
    pub const COLUMN: &str = "__key";

    pub fn over(self, input: LogicalPlan) -> Result<LogicalPlan> {
        let key = Field::new(Self::COLUMN, DataType::Binary, false);
        let schema = Schema::new(input.schema().fields().iter().cloned().chain([key.into()]).collect_vec());
        Ok(Node::table(self, input, schema)?.into_plan())
    }
}

impl Operation for RegionKey {
    fn name(&self) -> &'static str {
        "RegionKey"
    }

    fn details(&self) -> Details {
        let attributes = self.shared.iter().map(|(position, _)| self.regions.attributes[*position].clone()).collect();
        vec![(
            if self.includes_coarser { "within" } else { "regions" },
            Schemas { attributes, family: self.keys.clone() }.to_string(),
        )]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::passing(output);
        needs.remove(Self::COLUMN);
        self.shared
            .iter()
            .map(|(position, _)| self.regions.attributes[*position].as_str())
            .chain([SCHEMA])
            .for_each(|name| needs.add(name));
        needs
    }
}
