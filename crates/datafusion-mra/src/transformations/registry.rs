//! The transformations that a session knows.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::RwLock;

use super::SliceTransformation;
use crate::names::Word;

#[derive(Debug)]
pub(crate) struct Registry(RwLock<BTreeMap<String, Arc<dyn SliceTransformation>>>);

impl Clone for Registry {
    fn clone(&self) -> Self {
        Self(RwLock::new(self.0.read().clone()))
    }
}

impl Registry {
    pub fn new(known: Vec<Arc<dyn SliceTransformation>>) -> Self {
        Self(RwLock::new(known.into_iter().map(|known| (known.name().into(), known)).collect()))
    }

    /// Returns the transformation that had this name before.
    pub fn register(&self, transformation: Arc<dyn SliceTransformation>) -> Option<Arc<dyn SliceTransformation>> {
        self.0.write().insert(transformation.name().into(), transformation)
    }

    pub fn get(&self, name: &str) -> Option<Arc<dyn SliceTransformation>> {
        self.0.read().get(name).cloned()
    }

    pub fn all(&self) -> Vec<Arc<dyn SliceTransformation>> {
        self.0.read().values().cloned().collect()
    }

    pub fn resolve(&self, word: &Word) -> Result<Arc<dyn SliceTransformation>> {
        let known = self.0.read();
        Ok(Arc::clone(&known[word.resolve("transformation", known.keys().map(String::as_str))?]))
    }
}
