//! `read_csv('sales.csv', option => value, …)`, `read_xlsx`, and the session's other [readers](crate::Reader).
//!
//! It is a relation planner because DataFusion hands a table function its arguments without their names.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, TableReference, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::sqlparser::ast::{FunctionArg, ObjectNamePart, TableFactor};
use mra_formats::Stop;

use crate::fault::of_file;
use crate::survey::{Request, Survey};
use crate::table::FileTable;
use crate::waiting::wait;
use crate::{Call, Files, listing, options, without_passwords};

const NAMES: [&str; 2] = ["read_csv", "read_xlsx"];

#[derive(Debug)]
pub(crate) struct ReadFiles {
    pub files: Files,
    /// The planners of every other relation.
    pub others: Vec<Arc<dyn RelationPlanner>>,
}

impl RelationPlanner for ReadFiles {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        if let TableFactor::Table { name, args, alias, sample, with_ordinality, .. } = &relation
            && let [ObjectNamePart::Identifier(ident)] = &name.0[..]
        {
            let (provider, word) = (context.context_provider(), &ident.value);
            let function = word.to_lowercase();
            if let Some(given) = args
                && (NAMES.contains(&&*function) || self.files.reader(&function).is_some())
            {
                if sample.is_some() || *with_ordinality {
                    return plan_err!("{function}: TABLESAMPLE and WITH ORDINALITY are not supported");
                }
                let plan = self.plan(&function, &given.args)?;
                return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))));
            }
            if ident.quote_style == Some('\'')
                && provider.get_table_source(TableReference::bare(word.as_str())).is_err()
            {
                if listing::is_left_to_tables(word) {
                    return plan_err!(
                        "'{word}' could be the name of a table; write './{word}' to read the file or folder"
                    );
                }
                if word.contains(['.', '/'])
                    && !word.contains("://")
                    && listing::locate(word).is_none()
                    && !std::path::Path::new(word).exists()
                {
                    return plan_err!("'{word}' was not found: there is no such file, folder or table")
                        .map_err(of_file);
                }
            }
        }
        for planner in &self.others {
            match planner.plan_relation(relation, context)? {
                RelationPlanning::Original(declined) => relation = *declined,
                planned => return Ok(planned),
            }
        }
        // DataFusion would only say that it does not support the type of an argument.
        if let TableFactor::Table { name, args: Some(given), .. } = &relation
            && name.to_string().to_lowercase().starts_with("read_")
            && given.args.iter().any(|argument| !matches!(argument, FunctionArg::Unnamed(_)))
        {
            let known =
                Vec::from_iter(NAMES.into_iter().chain(self.files.0.readers.lock().iter().map(|own| own.name())));
            return plan_err!("there is no function {name} that takes options; there are {}", known.join(", "));
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

impl ReadFiles {
    fn plan(&self, function: &str, arguments: &[FunctionArg]) -> Result<LogicalPlan> {
        let stop = self.files.0.stop.lock().clone();
        let table = match self.files.reader(function) {
            Some(reader) => wait(&stop, reader.table(&self.files, &Call::parse(reader.as_ref(), arguments)?))?,
            None => self.table(function, arguments, &stop)?,
        };
        // Scans are compared by name, so calls with different options need different ones.
        let call = Vec::from_iter(arguments.iter().map(FunctionArg::to_string)).join(", ");
        let scan = TableReference::bare(format!("{function}({})", without_passwords(&call, &call)));
        LogicalPlanBuilder::scan(scan, provider_as_source(table), None)?.alias(function)?.build()
    }

    fn table(&self, function: &str, arguments: &[FunctionArg], stop: &Stop) -> Result<Arc<dyn TableProvider>> {
        let (name, options) = options::parse(arguments).or_else(|problem| plan_err!("{function}: {problem}"))?;
        let Some(location) = wait(stop, self.files.locate(&name)).map_err(of_file)? else {
            return plan_err!("{function}: '{name}' is not a local file, folder or glob").map_err(of_file);
        };
        let (request, threads) =
            (Request { name, location, options: Some(options) }, self.files.state()?.config().target_partitions());
        let survey = Survey::of_call(&self.files, &request, threads).map_err(of_file)?;
        Ok(Arc::new(FileTable::new(self.files.clone(), request, &survey)))
    }
}
