//! Opens the object store of a URL that a query reads, with the credentials in the environment.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use aws_config::profile::ProfileFileCredentialsProvider;
use aws_credential_types::provider::ProvideCredentials;
use aws_credential_types::provider::error::CredentialsError;
use datafusion::common::{Result, exec_err, plan_err};
use datafusion_cli::object_storage::{self as cli, AwsOptions, GcpOptions};
use mra_files::OpenStore;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use url::Url;

use crate::Engine;

/// `object_store` would try for three minutes, which to someone at a prompt is a hang.
fn retries() -> RetryConfig {
    RetryConfig { max_retries: 4, retry_timeout: Duration::from_secs(25), ..RetryConfig::default() }
}

#[derive(Debug)]
pub(crate) struct Stores;

#[async_trait]
impl OpenStore for Stores {
    async fn open(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let aws = AwsOptions::default();
        Ok(match url.scheme() {
            "s3" | "s3a" => s3(url, aws).await?,
            "oss" => Arc::new(cli::get_oss_object_store_builder(url, &aws)?.with_retry(retries()).build()?),
            "cos" => Arc::new(cli::get_cos_object_store_builder(url, &aws)?.with_retry(retries()).build()?),
            "gs" | "gcs" => {
                Arc::new(cli::get_gcs_object_store_builder(url, &GcpOptions::default())?.with_retry(retries()).build()?)
            }
            "http" | "https" => {
                let builder = HttpBuilder::new().with_client_options(ClientOptions::new().with_allow_http(true));
                Arc::new(builder.with_url(url.as_str()).with_retry(retries()).build()?)
            }
            other => {
                return plan_err!(
                    "{other}:// is no object store; those are s3, gs, oss, cos, http and https. \
                     For a database, write read_database('{other}://…', table => 'name')"
                );
            }
        })
    }
}

/// Whether S3 is to be reached at a server that is not AWS's.
pub(crate) fn has_own_endpoint(options: &AwsOptions) -> bool {
    let keys = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
    let of_environment = || keys.iter().find_map(|key| AmazonS3Builder::from_env().get_config_value(key));
    let endpoint = options.endpoint.clone().or_else(of_environment);
    let is_of_aws = |host: &str| [".amazonaws.com", ".amazonaws.com.cn"].iter().any(|end| host.ends_with(end));
    endpoint.is_some_and(|endpoint| !Url::parse(&endpoint).is_ok_and(|url| url.host_str().is_some_and(is_of_aws)))
}

pub(crate) async fn s3(url: &Url, mut options: AwsOptions) -> Result<Arc<dyn ObjectStore>> {
    if has_own_endpoint(&options) {
        complete_without_aws(&mut options).await?;
    }
    Ok(Arc::new(cli::get_s3_object_store_builder(url, &options, false).await?.with_retry(retries()).build()?))
}

/// Gives `options` a region and keys. Without those, datafusion-cli asks AWS for the one and the instance's metadata service for the other.
async fn complete_without_aws(options: &mut AwsOptions) -> Result<()> {
    use AmazonS3ConfigKey::{AccessKeyId, Region, SecretAccessKey, Token};
    let set = |key| AmazonS3Builder::from_env().get_config_value(&key);
    options.region = options.region.take().or_else(|| set(Region)).or(Some("us-east-1".into()));
    if options.access_key_id.is_some() && options.secret_access_key.is_some() {
        return Ok(());
    }
    let (id, secret, token) = match set(AccessKeyId).zip(set(SecretAccessKey)) {
        Some((id, secret)) => (id, secret, set(Token)),
        None => match ProfileFileCredentialsProvider::builder().build().provide_credentials().await {
            Ok(keys) => {
                (keys.access_key_id().into(), keys.secret_access_key().into(), keys.session_token().map(Into::into))
            }
            Err(CredentialsError::CredentialsNotLoaded(_)) => {
                options.skip_signature = Some(true);
                Default::default()
            }
            Err(error) => return exec_err!("the AWS profile gives no credentials: {error}"),
        },
    };
    (options.access_key_id, options.secret_access_key, options.session_token) = (Some(id), Some(secret), token);
    Ok(())
}

impl Engine {
    /// Has the session reach the store of `url` with these options of `object_store`, and those of the environment.
    pub fn open_store(&self, url: &str, options: Vec<(String, String)>) -> Result<()> {
        let Ok(url) = Url::parse(url) else { return plan_err!("'{url}' is no URL") };
        self.context.register_object_store(&url, store_with(&url, options)?);
        Ok(())
    }
}

/// The store of `url` with the options in the environment, and then `options`. A key that it does not know is ignored.
pub fn store_with(url: &Url, options: Vec<(String, String)>) -> Result<Arc<dyn ObjectStore>> {
    let is_for_stores = |(name, _): &(String, String)| name.starts_with("aws_") || name.starts_with("google_");
    let variables = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.to_str()?.to_lowercase(), value.into_string().ok()?)));
    let plain = (url.scheme() == "http").then(|| ("allow_http".into(), "true".into()));
    let given = options.into_iter().map(|(name, value)| (name.to_lowercase(), value));
    let root = &url[..url::Position::BeforePath];
    let root = Url::parse(root).unwrap_or_else(|_| url.clone());
    Ok(object_store::parse_url_opts(&root, variables.filter(is_for_stores).chain(plain).chain(given))?.0.into())
}
