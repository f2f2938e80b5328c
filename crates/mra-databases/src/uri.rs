//! A database's address, which may hold a password.

use std::fmt;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use mra_files::{passwords_in, without_passwords};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

/// What would end a part of a URI.
const DELIMITERS: &AsciiSet = &CONTROLS.add(b' ').add(b'#').add(b'%').add(b'&').add(b'/').add(b':').add(b'?').add(b'@');

#[derive(Clone)]
pub(crate) struct Uri {
    /// With the variables' values.
    text: String,
    /// As it was written, without a password.
    shown: String,
}

impl Uri {
    /// Replaces each `${NAME}`. One that stands for a user or a password is escaped.
    pub fn new(written: &str) -> Result<Self> {
        let (mut text, mut rest) = (String::new(), written.strip_prefix("jdbc:").unwrap_or(written));
        while let Some((before, after)) = rest.split_once("${") {
            let Some((name, after)) = after.split_once('}') else { return plan_err!("the URI has a ${{ with no }}") };
            let value =
                std::env::var(name).map_err(|_| plan_datafusion_err!("the environment has no variable {name}"))?;
            text += before;
            let is_secret =
                text.contains("://") && (after.contains('@') || before.to_lowercase().ends_with("password="));
            text += &if is_secret { utf8_percent_encode(&value, DELIMITERS).to_string() } else { value };
            rest = after;
        }
        Ok(Self { text: text + rest, shown: without_passwords(written, written) })
    }

    pub fn scheme(&self) -> Option<&str> {
        let is_scheme = |text: &&str| text.chars().all(|own| own.is_ascii_alphanumeric() || "+-._".contains(own));
        self.text.split_once(':').map(|(scheme, _)| scheme).filter(is_scheme)
    }

    /// What the driver is given.
    pub fn with_secrets(&self) -> &str {
        &self.text
    }

    /// A driver's `message` without the password. One that was not escaped may be echoed in pieces, as a host or a port.
    pub fn scrubbed(&self, message: &str) -> String {
        let passwords = Vec::from_iter(passwords_in(&self.text).into_iter().map(|at| &self.text[at]));
        let decoded = passwords.iter().map(|own| percent_decode_str(own).decode_utf8_lossy().into_owned());
        let pieces = passwords.iter().flat_map(|own| own.split(['@', '/', ':', '?', '#'])).filter(|own| own.len() > 2);
        let all = passwords.iter().copied().chain(pieces).map(String::from).chain(decoded);
        all.fold(message.into(), |message, secret| message.replace(&secret, "***"))
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.shown)
    }
}

impl fmt::Debug for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shown.fmt(f)
    }
}
