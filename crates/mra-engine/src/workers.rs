//! A session's workers.

use datafusion::common::{Result, config_datafusion_err};
use mra_distributed::{Coordinator, Token};

use crate::Engine;

/// Reads the cluster's token from the environment. Other users of the machine could read a flag.
pub fn token() -> Result<Option<Token>> {
    let secret = std::env::var_os("MRA_TOKEN").filter(|secret| !secret.is_empty());
    let token = secret.map(|secret| Token::new(&secret.to_string_lossy())).transpose();
    token.map_err(|error| config_datafusion_err!("MRA_TOKEN: {}", error.message()))
}

impl Engine {
    /// Makes the session use the workers at `urls`, if there are any. Returns how many are up, and why each other is not.
    ///
    /// It fails if one refuses the token or is of another version, and keeps them even then.
    pub async fn connect(&self, urls: &[String]) -> Result<(usize, Vec<String>)> {
        if urls.is_empty() {
            return Ok((0, Vec::new()));
        }
        let coordinator = token()?.into_iter().fold(Coordinator::new(urls)?, Coordinator::with_token);
        coordinator.install(&self.context);
        coordinator.status().await
    }
}
