//! datafusion-cli's line editing, with completion. A statement with a syntax error is handed on to be underlined.

use std::borrow::Cow;

use datafusion_cli::helper::CliHelper;
use rustyline::completion::Completer;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper, Result};

use crate::completion::Names;

pub struct Editing(pub CliHelper, pub Names);

impl Helper for Editing {}

impl Validator for Editing {
    fn validate(&self, context: &mut ValidationContext) -> Result<ValidationResult> {
        Ok(match self.0.validate(context)? {
            ValidationResult::Invalid(_) => ValidationResult::Valid(None),
            other => other,
        })
    }
}

impl Completer for Editing {
    type Candidate = String;

    fn complete(&self, line: &str, position: usize, _: &Context) -> Result<(usize, Vec<String>)> {
        Ok(self.1.complete(&line[..position]))
    }
}

impl Hinter for Editing {
    type Hint = String;

    fn hint(&self, line: &str, position: usize, context: &Context) -> Option<String> {
        self.0.hint(line, position, context)
    }
}

impl Highlighter for Editing {
    fn highlight<'l>(&self, line: &'l str, position: usize) -> Cow<'l, str> {
        self.0.highlight(line, position)
    }

    fn highlight_char(&self, line: &str, position: usize, kind: CmdKind) -> bool {
        self.0.highlight_char(line, position, kind)
    }

    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        self.0.highlight_hint(hint)
    }
}
