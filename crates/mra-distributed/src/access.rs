//! Who may call a worker: a process of the same version that has the cluster's token.

use std::sync::LazyLock;

use datafusion::common::{Result, config_err};
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;
use tonic::Status;

/// Goes up with any change to what processes send each other, or to how they divide a crawl.
const PROTOCOL: u32 = 13;
const VERSION_HEADER: &str = "mra-version";

pub(crate) static VERSION: LazyLock<String> = LazyLock::new(|| {
    format!("MRA {} (protocol {PROTOCOL}) on DataFusion {}", env!("CARGO_PKG_VERSION"), datafusion::DATAFUSION_VERSION)
});

/// A secret that a cluster's coordinators and workers share. Its `Debug` form does not show it.
#[derive(Clone, Debug)]
pub struct Token(HeaderValue);

impl Token {
    /// Fails unless `secret` is one or more printable ASCII characters, without spaces.
    pub fn new(secret: &str) -> Result<Self> {
        match HeaderValue::from_str(&format!("Bearer {secret}")) {
            Ok(mut value) if !secret.is_empty() && secret.bytes().all(|byte| byte.is_ascii_graphic()) => {
                value.set_sensitive(true);
                Ok(Self(value))
            }
            _ => config_err!("a token is one or more printable ASCII characters, without spaces"),
        }
    }
}

/// Adds what [`check`] looks for.
pub(crate) fn sign(headers: &mut HeaderMap, token: Option<&Token>) {
    headers.extend(token.map(|Token(value)| (AUTHORIZATION, value.clone())));
    headers.insert(VERSION_HEADER, HeaderValue::from_static(&VERSION));
}

/// The token comes first, so that a stranger does not learn the version.
pub(crate) fn check(headers: &HeaderMap, token: Option<&Token>) -> Result<(), Status> {
    match (token, headers.get(AUTHORIZATION)) {
        (Some(_), None) => return Err(Status::unauthenticated("it needs a token, and none was given (MRA_TOKEN)")),
        (Some(Token(expected)), Some(given)) if !bool::from(expected.as_bytes().ct_eq(given.as_bytes())) => {
            return Err(Status::unauthenticated("it has another token (MRA_TOKEN)"));
        }
        _ => {}
    }
    match headers.get(VERSION_HEADER).and_then(|version| version.to_str().ok()) {
        Some(version) if version == *VERSION => Ok(()),
        other => Err(Status::failed_precondition(mismatch(&VERSION, other.unwrap_or_default()))),
    }
}

pub(crate) fn mismatch(worker: &str, caller: &str) -> String {
    let [worker, caller] =
        [worker, caller].map(|version| if version.is_empty() { "an unknown program" } else { version });
    format!("it is of another version: it runs {worker}, and its caller runs {caller}")
}
