//! What encloses the table factor being planned. DataFusion calls the relation planner afresh for
//! each one, with a context that has no room for this, so it is kept for the thread.

use std::cell::RefCell;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use crate::names::Word;

/// Tables that a subquery in an argument can name.
pub(crate) type NamedPlans = Vec<(String, LogicalPlan)>;

pub(super) enum Frame {
    /// A call of one of the algebra's functions.
    Call,
    /// An argument in which these names mean feature tables.
    NamedPlans(NamedPlans),
    /// A table that has been handed back to DataFusion to plan.
    Deferred,
    /// A statement in the SQL that analysts type.
    Analyst,
    /// A part of a query that is planned by itself, and the CTEs that the query has defined before it.
    Ctes(NamedPlans),
}

thread_local! {
    static FRAMES: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
}

/// Runs `work` inside `frame`.
pub(super) fn inside<T>(frame: Frame, work: impl FnOnce() -> Result<T>) -> Result<T> {
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            FRAMES.with_borrow_mut(Vec::pop);
        }
    }
    FRAMES.with_borrow_mut(|frames| frames.push(frame));
    let _leave = Leave;
    work()
}

/// Runs `work`, which plans a statement in the SQL that analysts type.
pub(crate) fn for_analyst<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    inside(Frame::Analyst, work)
}

pub(super) fn is_for_analyst() -> bool {
    FRAMES.with_borrow(|frames| matches!(frames.first(), Some(Frame::Analyst)))
}

pub(crate) fn has_feature_tables() -> bool {
    FRAMES.with_borrow(|frames| frames.iter().any(|frame| matches!(frame, Frame::NamedPlans(_))))
}

pub(super) fn cte(name: &str) -> Option<LogicalPlan> {
    FRAMES.with_borrow(|frames| {
        let mut ctes = frames.iter().flat_map(|frame| if let Frame::Ctes(ctes) = frame { &ctes[..] } else { &[] });
        ctes.find(|(known, _)| known == name).map(|(_, plan)| plan.clone())
    })
}

pub(super) fn is_deferred() -> bool {
    FRAMES.with_borrow(|frames| matches!(frames.last(), Some(Frame::Deferred)))
}

/// The table of this name in the innermost argument that has any.
pub(super) fn table(word: &Word) -> Option<LogicalPlan> {
    FRAMES.with_borrow(|frames| {
        let tables = frames
            .iter()
            .rev()
            .find_map(|frame| if let Frame::NamedPlans(tables) = frame { Some(tables) } else { None })?;
        let name = word.find(tables.iter().map(|(name, _)| name.as_str()))?;
        tables.iter().find(|(known, _)| known == name).map(|(_, plan)| plan.clone())
    })
}
