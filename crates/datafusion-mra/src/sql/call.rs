//! Matching a call's arguments to its parameters.

use datafusion::common::{Result, plan_err};

use super::place::placed;
use super::term::{Term, TermArguments};
use crate::error::Within;
use crate::names::Word;

/// Arguments by parameter name.
#[derive(Clone, Debug)]
pub(crate) struct Call {
    given: Vec<(String, Term)>,
    rest: Vec<(Option<String>, Term)>,
}

impl Call {
    /// As the first parameter, this takes every argument that does not name one of the others.
    pub const REST: &str = "…";

    /// Positional arguments take the first `positional` of `parameters`.
    pub fn new(parameters: &[&str], positional: usize, arguments: TermArguments) -> Result<Self> {
        let mut given: Vec<(String, Term)> = Vec::new();
        let (mut has_named, mut rest) = (false, Vec::new());
        for (position, (word, term)) in arguments.into_iter().enumerate() {
            let is_near =
                |word: &Word| parameters[1..].iter().any(|name| strsim::damerau_levenshtein(name, &word.text) <= 2);
            if parameters.first() == Some(&Self::REST) && !word.as_ref().is_some_and(is_near) {
                rest.push((word.map(|word| word.text), term));
                continue;
            }
            has_named |= word.is_some();
            let name = match word {
                Some(word) => word.resolve("argument", parameters.iter().copied())?,
                None if has_named => return plan_err!("{term} follows a named argument, so it needs a name too"),
                None if position < positional => parameters[position],
                None => {
                    return plan_err!("there are too many arguments; they are {}", parameters[..positional].join(", "));
                }
            };
            if given.iter().any(|(known, _)| known == name) {
                return plan_err!("{name} is given twice");
            }
            given.push((name.into(), term));
        }
        Ok(Self { given, rest })
    }

    pub fn rest(&self) -> &[(Option<String>, Term)] {
        &self.rest
    }

    pub fn get(&self, name: &str) -> Option<&Term> {
        self.given.iter().find(|(known, _)| known == name).map(|(_, term)| term)
    }

    /// Reads an argument if it is given. An error names the argument.
    pub fn optional<T>(&self, name: &str, read: impl FnOnce(&Term) -> Result<T>) -> Result<Option<T>> {
        self.get(name).map(|term| read(term).map_err(|error| placed(error, term))).transpose().within(name)
    }

    pub fn required<T>(&self, name: &str, read: impl FnOnce(&Term) -> Result<T>) -> Result<T> {
        let term = self.term(name)?;
        read(term).map_err(|error| placed(error, term)).within(name)
    }

    pub fn term(&self, name: &str) -> Result<&Term> {
        self.get(name).map_or_else(|| plan_err!("the argument {name} is missing; add {name} => …"), Ok)
    }
}
