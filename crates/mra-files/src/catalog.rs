//! `FROM 'sales.csv'`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::prelude::SessionContext;

use crate::fault::of_file;
use crate::survey::{Request, Survey};
use crate::table::FileTable;
use crate::{Call, Files, listing};

tokio::task_local! {
    /// Set where a name is looked up to learn whether a table has it already.
    pub(crate) static ONLY_TABLES: ();
}

#[derive(Debug)]
pub(crate) struct Paths {
    files: Files,
    /// DataFusion's own, for pipes and stored spaces.
    others: DynamicListTableFactory,
}

impl Paths {
    pub fn new(files: Files, context: &SessionContext) -> Self {
        let others = DynamicListTableFactory::default();
        others.session_store().with_state(context.state_weak_ref());
        Self { files, others }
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
        let Some(location) = self.files.locate(name).await? else { return self.others.try_new(name).await };
        if let Some(lake) = location.lake().await {
            let Some(reader) = self.files.reader(lake.reader()) else {
                return plan_err!("'{name}' is a table of {lake:?}, which this session cannot read without mra-lakes");
            };
            return reader.table(&self.files, &Call::of(name)).await.map(Some);
        }
        let state = self.files.state()?;
        let request = Request { name: name.into(), location, options: None };
        let survey = Survey::of(&self.files, &request, &state).await?;
        match survey.alone() {
            Some(table) => Ok(Some(table?)),
            None if survey.may_be_stored() => self.others.try_new(name).await,
            None => Ok(Some(Arc::new(FileTable::new(self.files.clone(), request, &survey)))),
        }
    }
}
