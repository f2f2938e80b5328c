//! The type of `cells`: a row for each combination of some dimensions, with the mergeable state of each measure.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use itertools::{EitherOrBoth, Itertools};
use serde::{Deserialize, Serialize};

use super::{Attribute, bookkeeping_fields, fields_of, names};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Cells {
    pub dimensions: Vec<Attribute>,
    /// What the measures aggregate, each named by its SQL. No column holds these.
    pub arguments: Vec<(String, DataType)>,
    /// Names, and SQL over the arguments.
    pub measures: Vec<(String, String)>,
    pub states: Vec<State>,
}

/// One column of cells that is no dimension.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct State {
    pub field: FieldRef,
    pub kind: StateKind,
    /// Its arguments, or for some kinds its measure. The count of the rows has none.
    pub of: Vec<String>,
}

/// `docs/storage.md` defines each, under its name in a stamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StateKind {
    Count,
    Sum,
    FloatSum,
    Min,
    Max,
    BoolAnd,
    BoolOr,
    BitAnd,
    BitOr,
    BitXor,
    Moments,
    Values,
    RatioMoments,
    ChangeSums,
}

impl StateKind {
    pub fn name(self) -> String {
        serde_json::to_value(self).ok().and_then(|name| name.as_str().map(String::from)).unwrap_or_default()
    }
}

impl Cells {
    pub fn fields(&self) -> Vec<FieldRef> {
        let states = self.states.iter().map(|state| Arc::clone(&state.field));
        [bookkeeping_fields(false), fields_of(&self.dimensions).to_vec(), states.collect()].concat()
    }

    /// Why the two cannot be stacked, if they cannot.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let [own, theirs] = [self, other].map(|cells| names(&cells.dimensions).join(", "));
        if own != theirs {
            return Some(format!("some have the dimensions [{own}], and others [{theirs}]"));
        }
        let spelt = |(name, sql): &(String, String)| format!("{name}: {sql}");
        let lacks = |cells: &Self, (name, _): &(String, String)| cells.measures.iter().all(|(known, _)| known != name);
        let only_in =
            [(self, other), (other, self)].map(|(one, rest)| one.measures.iter().find(|own| lacks(rest, own)));
        if let Some(only) = only_in.into_iter().flatten().next() {
            return Some(format!("only some have the measure {}", spelt(only)));
        }
        if let Some((own, theirs)) = self.measures.iter().zip(&other.measures).find(|(own, theirs)| own != theirs) {
            return Some(format!("some have the measure {} where others have {}", spelt(own), spelt(theirs)));
        }
        if let Some(((name, own), (_, theirs))) = self.arguments.iter().zip(&other.arguments).find(|(a, b)| a != b) {
            return Some(format!("{name} was {own} for some and {theirs} for others; cast it in the measures"));
        }
        let is_same = |pair: EitherOrBoth<&State>| pair.both().is_some_and(|(a, b)| (a.kind, &a.of) == (b.kind, &b.of));
        (!self.states.iter().zip_longest(&other.states).all(is_same)).then(|| "their columns hold other states".into())
    }
}
