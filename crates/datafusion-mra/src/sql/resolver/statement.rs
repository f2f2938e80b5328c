//! The columns that a statement names outside its queries.

use datafusion::common::Result;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{self, AssignmentTarget, FromTable, Ident, TableObject};

use super::Resolver;
use super::columns::{Clause, no_columns};
use crate::sql::syntax::table_factor;

impl Resolver<'_> {
    pub fn statement(&mut self, statement: &mut Statement) -> Result<()> {
        match statement {
            Statement::Statement(inner) => self.sql_statement(inner),
            Statement::Explain(explain) => self.statement(&mut explain.statement),
            Statement::CopyTo(copy) => {
                if let CopyToSource::Query(query) = &mut copy.source {
                    self.query(query)?;
                }
                for name in &mut copy.partitioned_by {
                    let columns = match &copy.source {
                        CopyToSource::Query(query) => self.columns_of_query(query.as_ref().clone())?,
                        CopyToSource::Relation(table) => self.columns_of_table(table_factor(table.clone(), None))?,
                    };
                    // The parser has made text of it, quotes and all.
                    let mut ident = Ident::new(name.trim_matches('"'));
                    self.listed_ident(&mut ident, &columns)?;
                    *name = ident.value;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn sql_statement(&mut self, statement: &mut ast::Statement) -> Result<()> {
        match statement {
            ast::Statement::Explain { statement, .. } | ast::Statement::Prepare { statement, .. } => {
                self.sql_statement(statement)
            }
            ast::Statement::Insert(insert) => {
                if let (TableObject::TableName(table), false) = (&insert.table, insert.columns.is_empty()) {
                    let columns = self.columns_of_table(table_factor(table.clone(), None))?;
                    insert.columns.iter_mut().try_for_each(|name| self.normalized_name(name, &columns))?;
                }
                self.expressions(&mut insert.source, Clause::without_columns())
            }
            ast::Statement::Update(update) => {
                let columns = self.from(std::slice::from_mut(&mut update.table), no_columns())?;
                for assignment in &mut update.assignments {
                    if let AssignmentTarget::ColumnName(name) = &mut assignment.target {
                        self.listed_name(name, &columns)?;
                    }
                    self.expressions(&mut assignment.value, Clause::over(&columns))?;
                }
                self.expressions(&mut update.selection, Clause::over(&columns))
            }
            ast::Statement::Delete(delete) => {
                let (FromTable::WithFromKeyword(tables) | FromTable::WithoutKeyword(tables)) = &mut delete.from;
                let columns = self.from(tables, no_columns())?;
                self.expressions(&mut delete.selection, Clause::over(&columns))
            }
            other => self.expressions(other, Clause::without_columns()),
        }
    }
}
