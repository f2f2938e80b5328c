//! `relation`: one relation of a space.

use datafusion::arrow::datatypes::Schema;

use super::{Details, Needs, Operation, Rename};
use crate::types::{SCHEMA, Schemas};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Relation {
    /// The dimensions of all the space's relations.
    pub relations: Schemas,
    /// The dimensions of the chosen one.
    pub schema: Vec<usize>,
    pub columns: Vec<Rename>,
}

impl Operation for Relation {
    fn name(&self) -> &'static str {
        "Relation"
    }

    fn details(&self) -> Details {
        vec![("dimensions", self.relations.spelling(&self.schema))]
    }

    fn reads(&self, output: &Schema) -> Needs {
        let mut needs = Needs::default();
        needs.add(SCHEMA);
        self.columns
            .iter()
            .filter(|column| output.index_of(&column.to).is_ok())
            .for_each(|column| needs.add(&column.from));
        needs
    }
}
