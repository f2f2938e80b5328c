//! `incidents`: what broke, where and since when.

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::logical_expr::Expr;
use mra_explain::Direction;

use super::{Change, Details, Needs, Operation};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Incidents {
    /// Its rows are all on the test side, and have a [time](Self::TIME).
    pub change: Change,
    pub max_degree: usize,
    /// The bits of those two floats.
    pub alpha: u64,
    pub min_impact: u64,
    pub direction: Direction,
    /// A literal.
    pub every: Option<Expr>,
    pub season: Option<usize>,
}

impl Incidents {
    /// The input's columns of the time, and of the holidays. Each holiday is a row of its own, with no time.
    pub const TIME: &str = "__time";
    pub const HOLIDAY: &str = "__holiday";

    pub const TIMES: [&str; 3] = ["first_time", "detected_time", "last_time"];
    pub const IS_OPEN: &str = "is_open";
    pub const IS_NEW_NORMAL: &str = "is_new_normal";
    pub const SERIES: &str = "series";

    /// The fields of one point of a series.
    pub fn point(time: &DataType) -> Fields {
        let figures = ["observed", "expected"].map(|name| Field::new(name, DataType::Float64, true));
        [Field::new("time", time.clone(), true)].into_iter().chain(figures).collect()
    }
}

impl Operation for Incidents {
    fn name(&self) -> &'static str {
        "Incidents"
    }

    fn details(&self) -> Details {
        let own = [("max_degree", self.max_degree.to_string()), ("alpha", f64::from_bits(self.alpha).to_string())];
        [vec![("dimensions", format!("[{}]", self.change.dimensions.join(", ")))], self.change.details(), own.into()]
            .concat()
    }

    fn reads(&self, _output: &Schema) -> Needs {
        self.change.reads()
    }
}
