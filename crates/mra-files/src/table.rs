//! The table of some files.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingTable, ListingTableConfig, ListingTableConfigExt, ListingTableUrl};
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::expressions::{cast, col, lit};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;
use mra_formats::{Wanted, widen};

use crate::columnar::Columnar;
use crate::fault::of_file;
use crate::scan::{DetectedScan, FileRead};
use crate::survey::{Detected, Request, Survey};
use crate::{Files, partitions};

type Plan = Arc<dyn ExecutionPlan>;

/// Each scan surveys the files again, so that a view follows them.
#[derive(Debug)]
pub(crate) struct FileTable {
    files: Files,
    request: Request,
    schema: SchemaRef,
}

impl FileTable {
    pub fn new(files: Files, request: Request, survey: &Survey) -> Self {
        Self { files, request, schema: survey.schema() }
    }

    /// Where each column of `schema` now is in the survey.
    fn places(&self, schema: &SchemaRef, survey: &Survey) -> Result<Vec<usize>> {
        let place = |wanted: &FieldRef| {
            let place =
                survey.fields.iter().position(|field| field.name().to_lowercase() == wanted.name().to_lowercase());
            let place = survey.fields.iter().position(|field| field.name() == wanted.name()).or(place);
            match place.filter(|place| {
                widen(survey.fields[*place].data_type(), wanted.data_type()).as_ref() == Some(wanted.data_type())
            }) {
                Some(place) => Ok(place),
                None => plan_err!(
                    "'{}' has changed, and no longer has a column {} of the type {}; create its view again",
                    self.request.name,
                    wanted.name(),
                    wanted.data_type()
                ),
            }
        };
        schema.fields().iter().map(place).collect()
    }
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let state = session
            .as_any()
            .downcast_ref::<SessionState>()
            .ok_or_else(|| plan_datafusion_err!("this session cannot read files"))?;
        let survey = Survey::of(&self.files, &self.request, state).await.map_err(of_file)?;
        let schema = match projection {
            Some(projection) => Arc::new(self.schema.project(projection)?),
            None => self.schema(),
        };
        let (places, mut plans) = (self.places(&schema, &survey).map_err(of_file)?, Vec::new());
        let (of_detected, of_columnar) = survey.positions.split_at(survey.detected.len());
        if !of_detected.is_empty() {
            let read = |(Detected { name, findings, partition, copy, .. }, own): (&Detected, &Vec<usize>)| {
                let wanted = |(place, field): (&usize, &FieldRef)| match own.iter().position(|own| own == place) {
                    // Words such as NA are all that it has, and they are NULL outside text.
                    Some(column) if findings.is_empty[column] && !field.data_type().is_string() => {
                        Wanted::Constant(None)
                    }
                    Some(column) => Wanted::Column(column),
                    None => {
                        Wanted::Constant(partitions::value(partition, survey.fields[*place].name()).map(Into::into))
                    }
                };
                (
                    FileRead {
                        name: name.clone(),
                        copy: copy.clone(),
                        form: findings.form.clone(),
                        wanted: places.iter().zip(schema.fields()).map(wanted).collect(),
                    },
                    findings.parts.clone(),
                )
            };
            let files = survey.detected.iter().zip(of_detected).map(read).collect();
            plans.push(
                DetectedScan::new(
                    self.request.name.clone(),
                    Arc::clone(&schema),
                    files,
                    session.config().target_partitions(),
                )
                .into_plan(),
            );
        }
        for (group, own) in survey.columnar.iter().zip(of_columnar) {
            plans.push(scan_as(&schema, &places, &survey, group, own, session).await?);
        }
        UnionExec::try_new(plans)
    }

    /// DataFusion's own table of the folder adds the file.
    async fn insert_into(&self, session: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        let config =
            ListingTableConfig::new(ListingTableUrl::parse(&self.request.name)?).infer_options(session).await?;
        let config = config.infer_partitions_from_path(session).await?.infer_schema(session).await?;
        ListingTable::try_new(config)?.insert_into(session, input, operation).await
    }
}

/// A scan of `group` that has the columns of `schema`. Those are at `places` in the survey, and the group's are at `own`.
async fn scan_as(
    schema: &SchemaRef,
    places: &[usize],
    survey: &Survey,
    group: &Columnar,
    own: &[usize],
    session: &dyn Session,
) -> Result<Plan> {
    let first_key = survey.fields.len() - survey.keys;
    let keys = Vec::from_iter(survey.fields[first_key..].iter().cloned().map(Arc::new));
    let source = |place: &usize| {
        own.iter().position(|own| own == place).or_else(|| Some(own.len() + place.checked_sub(first_key)?))
    };
    let scan = group.scan(session, &keys, places.iter().filter_map(source).collect()).await?;
    let scanned = scan.schema();
    if scanned == *schema {
        return Ok(scan);
    }
    let (mut read, mut columns) = (scanned.fields().iter(), Vec::new());
    for (field, place) in schema.fields().iter().zip(places) {
        let column = match source(place).and_then(|_| read.next()) {
            Some(own) => cast(col(own.name(), &scanned)?, &scanned, field.data_type().clone())?,
            None => lit(ScalarValue::try_from(field.data_type())?),
        };
        columns.push((column, field.name().clone()));
    }
    Ok(Arc::new(ProjectionExec::try_new(columns, scan)?))
}
