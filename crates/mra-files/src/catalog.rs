//! `FROM 'sales.csv'`.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;

use crate::fault::of_file;
use crate::survey::{Request, Survey};
use crate::table::FileTable;
use crate::{Files, listing};

tokio::task_local! {
    /// Set where a name is looked up to learn whether a table has it already.
    pub(crate) static ONLY_TABLES: ();
}

#[derive(Debug)]
pub(crate) struct Paths {
    files: Files,
    state: Weak<RwLock<SessionState>>,
    /// DataFusion's own, for remote URLs, pipes and stored spaces.
    others: DynamicListTableFactory,
}

impl Paths {
    pub fn new(files: Files, context: &SessionContext) -> Self {
        let others = DynamicListTableFactory::default();
        others.session_store().with_state(context.state_weak_ref());
        Self { files, state: context.state_weak_ref(), others }
    }
}

#[async_trait]
impl UrlTableFactory for Paths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if ONLY_TABLES.try_with(|()| ()).is_ok() || listing::is_left_to_tables(name) {
            return Ok(None);
        }
        self.open(name).await.map_err(of_file)
    }
}

impl Paths {
    async fn open(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let Some(location) = listing::locate(name) else { return self.others.try_new(name).await };
        let state = self.state.upgrade().ok_or_else(|| plan_datafusion_err!("the session has ended"))?.read().clone();
        let request = Request { name: name.into(), location, options: None };
        let survey = Survey::of(&self.files, &request, &state).await?;
        match survey.alone() {
            Some(table) => Ok(Some(table?)),
            None if survey.may_be_stored() => self.others.try_new(name).await,
            None => Ok(Some(Arc::new(FileTable::new(self.files.clone(), request, &survey)))),
        }
    }
}
