//! From a call's arguments to logical nodes.
//!
//! [`MraRelationPlanner`] takes the functions of the algebra out of a `FROM` clause. A [`Call`]
//! matches their arguments to parameters, a [`Binder`] resolves each [`Term`], and one file in
//! `functions` for each function builds its nodes.

mod binder;
mod call;
mod catalog;
mod cells;
mod depth;
mod enclosing;
mod family;

mod functions;
mod place;
mod planner;
mod predicates;
mod resolver;
mod scope;
mod source;
mod syntax;
mod term;
mod transformations;

pub(crate) use binder::{Binder, Frontend};
use call::Call;
pub(crate) use catalog::SessionFunction;
pub(crate) use depth::{PARSER_DEPTH, limit_calls};
pub(crate) use enclosing::{NamedPlans, for_analyst, has_feature_tables};

pub(crate) use functions::Function;
pub(crate) use planner::MraRelationPlanner;
pub(crate) use resolver::{ExprPlanning, Resolver};
use term::Form;
pub(crate) use term::{Deferred, Term};
