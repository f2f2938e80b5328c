//! Where the workers are: at fixed URLs, or at all the addresses of a DNS name.

use std::net::SocketAddr;

use datafusion::common::{Result, config_err, exec_datafusion_err};
use url::Url;

use crate::connections::GREETING;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Address {
    One(Url),
    /// A `HOST:PORT` that is looked up for each query.
    Name(String),
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        // gRPC spells a name with three slashes.
        let name = text.strip_prefix("dns://").map(|name| name.strip_prefix('/').unwrap_or(name));
        let plain = name.or((!text.contains("://")).then_some(text));
        let url = Url::parse(&plain.map_or_else(|| text.to_owned(), |plain| format!("http://{plain}"))).ok();
        let url = url.filter(|url| {
            ["http", "https"].contains(&url.scheme()) && url.as_str() == url.origin().ascii_serialization() + "/"
        });
        let has_port = |name: &str| name.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        match (url, name) {
            (Some(url), None) => Ok(Self::One(url)),
            (Some(_), Some(name)) if has_port(name) => Ok(Self::Name(name.into())),
            _ => config_err!("a worker's URL is http://HOST:PORT, https://HOST:PORT or dns://NAME:PORT, not '{text}'"),
        }
    }

    pub async fn urls(&self) -> Result<Vec<Url>> {
        let name = match self {
            Self::One(url) => return Ok(vec![url.clone()]),
            Self::Name(name) => name,
        };
        let unknown =
            |cause: &dyn std::fmt::Display| exec_datafusion_err!("no worker was found at dns://{name}: {cause}");
        let found = tokio::time::timeout(GREETING, tokio::net::lookup_host(name.as_str())).await;
        let mut found = Vec::from_iter(found.map_err(|late| unknown(&late))?.map_err(|error| unknown(&error))?);
        // A machine with both kinds of address is one worker.
        if found.iter().any(SocketAddr::is_ipv4) {
            found.retain(SocketAddr::is_ipv4);
        }
        found.sort();
        found.iter().map(|address| Url::parse(&format!("http://{address}")).map_err(|error| unknown(&error))).collect()
    }
}
