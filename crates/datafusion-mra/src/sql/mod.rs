//! From a call's arguments to logical nodes.
//!
//! [`MraRelationPlanner`] takes the functions of the algebra out of a `FROM` clause. A [`Call`]
//! matches their arguments to parameters, a [`Binder`] resolves each [`Term`], and one file in
//! `functions` for each function builds its nodes.

mod binder;
mod call;
mod catalog;
mod family;
mod functions;
mod planner;
mod predicates;
mod source;
mod term;
mod transformations;

use binder::Binder;
use call::Call;
pub(crate) use catalog::SessionFunction;
pub(crate) use planner::MraRelationPlanner;
use term::{Form, Term};
