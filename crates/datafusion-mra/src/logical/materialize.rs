//! Keeps the relations of a space once they have been computed.
//!
//! Copies of the node share its cache, which is why that lasts as long as the view.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;

use mra_cube::Family;
use tokio::sync::OnceCell;

use super::{Details, Needs, Operation};
use crate::memory::BufferedBatches;

/// Every copy of the plan that made it shares it, so it lives as long as a view does.
#[derive(Clone, Debug)]
pub(crate) struct Cache {
    /// The relations that it is for, over the space's dimensions.
    pub relations: Family,
    pub rows: Arc<OnceCell<BufferedBatches>>,
}

impl PartialEq for Cache {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.rows, &other.rows)
    }
}

impl Eq for Cache {}

impl Hash for Cache {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.relations.hash(state);
    }
}

/// Runs its input only if the cache is empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Materialize {
    pub cache: Cache,
    /// All the space's columns, since a later query may read others.
    pub columns: Vec<String>,
}

impl Operation for Materialize {
    fn name(&self) -> &'static str {
        "Materialize"
    }

    fn details(&self) -> Details {
        vec![("computed", self.cache.rows.initialized().to_string())]
    }

    fn reads(&self, _output: &Schema) -> Needs {
        let mut needs = Needs::default();
        self.columns.iter().for_each(|column| needs.add(column));
        needs
    }
}
