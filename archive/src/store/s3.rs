//! An archive in an S3 bucket.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as ConfigKey, Checksum};
use object_store::path::Path;
use object_store::{
    ClientConfigKey, Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};
use tokio::runtime::Runtime;

use super::backend::{Backend, Gone, Listed, Unavailable};

/// How to reach a bucket. What is not set here comes from the `AWS_*` environment variables.
#[derive(Clone, Default)]
pub struct S3Settings {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key_id: Option<String>,
    pub secret_access_key: Option<String>,
    pub session_token: Option<String>,
}

impl fmt::Debug for S3Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("S3Settings");
        shown
            .field("endpoint", &self.endpoint)
            .field("region", &self.region)
            .finish_non_exhaustive()
    }
}

pub(super) struct Bucket {
    client: AmazonS3,
    prefix: Path,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    name: String,
    region: String,
    /// How errors refer to the credentials.
    identity: String,
}

fn builder(settings: &S3Settings) -> AmazonS3Builder {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in std::env::vars_os() {
        let (name, value) = (name.to_string_lossy().to_ascii_lowercase(), value.to_string_lossy());
        match name.parse().ok().filter(|_| name.starts_with("aws_") && !value.is_empty()) {
            // A session token in the environment does not belong to a key in the configuration.
            Some(ConfigKey::Token) if settings.access_key_id.is_some() => {}
            Some(key) => builder = builder.with_config(key, value),
            None => {}
        }
    }
    for (key, value) in [
        (ConfigKey::S3Endpoint, &settings.endpoint),
        (ConfigKey::Region, &settings.region),
        (ConfigKey::AccessKeyId, &settings.access_key_id),
        (ConfigKey::SecretAccessKey, &settings.secret_access_key),
        (ConfigKey::Token, &settings.session_token),
    ] {
        if let Some(value) = value {
            builder = builder.with_config(key, value);
        }
    }
    builder
}

impl Bucket {
    pub fn open(name: &str, prefix: &str, settings: &S3Settings) -> anyhow::Result<Self> {
        let builder = builder(settings);
        let value = |key| builder.get_config_value(&key);
        // These are the cases in which `object_store` does not ask the instance metadata service. It
        // does not know the variable with which AWS's own libraries turn that off.
        let has_credentials =
            value(ConfigKey::AccessKeyId).or(value(ConfigKey::SecretAccessKey)).is_some()
                || value(ConfigKey::WebIdentityTokenFile).and(value(ConfigKey::RoleArn)).is_some()
                || value(ConfigKey::ContainerCredentialsRelativeUri).is_some()
                || value(ConfigKey::ContainerCredentialsFullUri)
                    .and(value(ConfigKey::ContainerAuthorizationTokenFile))
                    .is_some();
        ensure!(
            has_credentials
                || !std::env::var("AWS_EC2_METADATA_DISABLED")
                    .is_ok_and(|flag| flag.eq_ignore_ascii_case("true")),
            "there are no credentials for the bucket {name}: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        );
        let endpoint = value(ConfigKey::S3Endpoint).or(value(ConfigKey::Endpoint));
        if let Some(endpoint) = &endpoint {
            let url = endpoint.parse::<http::Uri>().ok().filter(|url| url.host().is_some());
            ensure!(
                url.is_some_and(|url| matches!(url.scheme_str(), Some("http" | "https"))),
                "the S3 endpoint `{endpoint}` is not a URL such as https://s3.example.com"
            );
        }
        let region = value(ConfigKey::Region).unwrap_or("us-east-1".into());
        ensure!(
            region.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)),
            "`{region}` is not the name of a region"
        );
        let key_id = value(ConfigKey::AccessKeyId);
        let is_header = |text: &String| text.bytes().all(|byte| byte.is_ascii_graphic());
        ensure!(
            key_id.iter().chain(&value(ConfigKey::Token)).all(is_header),
            "the access key id or the session token has a space or a line break in it"
        );
        let is_http = endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"));
        let client = builder
            .with_bucket_name(name)
            .with_allow_http(is_http)
            // A bucket with Object Lock takes no upload without a checksum.
            .with_checksum_algorithm(Checksum::SHA256)
            .with_disable_bulk_delete(true)
            .with_config(ConfigKey::Client(ClientConfigKey::Timeout), "5m")
            .with_config(ConfigKey::Client(ClientConfigKey::ReadTimeout), "60s")
            .with_retry(RetryConfig {
                max_retries: 6,
                retry_timeout: Duration::from_secs(30),
                ..Default::default()
            })
            .build()
            .with_context(|| format!("cannot use the bucket {name}"))?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("s3")
            .enable_all()
            .build()?;
        Ok(Self {
            client,
            prefix: Path::parse(prefix)?,
            runtime: Some(runtime),
            name: name.into(),
            region,
            identity: key_id
                .map_or("the role of this machine".into(), |id| format!("the access key id {id}")),
        })
    }

    fn path(&self, path: &str) -> anyhow::Result<Path> {
        Ok(Path::parse(format!("{}/{path}", self.prefix).trim_matches('/'))?)
    }

    fn call<T>(&self, request: impl Future<Output = Result<T, Error>>) -> anyhow::Result<T> {
        self.runtime
            .as_ref()
            .context("the bucket is closed")?
            .block_on(request)
            .map_err(|error| self.explain(error))
    }

    /// S3's error documents can quote the request with its session token, so only known parts of them
    /// are passed on.
    fn explain(&self, error: Error) -> anyhow::Error {
        let Self { name, region, identity, .. } = self;
        let text = error.to_string();
        let element = |tag: &str| Some(text.split_once(&format!("<{tag}>"))?.1.split_once('<')?.0);
        let cause = match element("Code") {
            Some("NoSuchBucket") => format!("the bucket {name} does not exist"),
            Some("InvalidAccessKeyId" | "InvalidClientTokenId") => {
                format!("S3 does not know {identity}")
            }
            Some("SignatureDoesNotMatch") => {
                format!("the secret access key does not belong to {identity}")
            }
            Some(
                "AuthorizationHeaderMalformed"
                | "PermanentRedirect"
                | "IllegalLocationConstraintException",
            ) => {
                let actual = element("Region").map(|actual| format!(", but in {actual}"));
                format!(
                    "the bucket {name} is not in the region {region}{}",
                    actual.unwrap_or_default()
                )
            }
            _ if text.contains("redirect without LOCATION") => {
                format!("the bucket {name} is not in the region {region}")
            }
            Some("AccessDenied") => {
                format!("S3 denies {identity} this access to the bucket {name}")
            }
            _ if matches!(error, Error::NotFound { .. }) => return Gone.into(),
            Some(code) => format!("S3 answers {code}: {}", element("Message").unwrap_or_default()),
            None => {
                let error = anyhow::Error::from(error);
                let (text, root) =
                    (text.split('<').next().unwrap_or_default(), error.root_cause().to_string());
                if text.contains(&root) || root.contains('<') {
                    text.into()
                } else {
                    format!("{text}: {root}")
                }
            }
        };
        Unavailable(cause).into()
    }
}

impl Backend for Bucket {
    fn list(&self, folder: &str) -> anyhow::Result<Vec<Listed>> {
        let objects: Vec<_> =
            self.call(self.client.list(Some(&self.path(folder)?)).try_collect())?;
        let listed = objects.into_iter().filter_map(|object| {
            let path = object
                .location
                .as_ref()
                .strip_prefix(self.prefix.as_ref())?
                .trim_start_matches('/');
            // S3's console makes an empty object for each folder.
            (object.size > 0 || path.ends_with(".parquet"))
                .then(|| Listed { path: path.into(), size: Some(object.size) })
        });
        Ok(listed.collect())
    }

    fn size(&self, path: &str) -> anyhow::Result<u64> {
        Ok(self.call(self.client.head(&self.path(path)?))?.size)
    }

    fn read(&self, path: &str, range: Option<Range<u64>>) -> anyhow::Result<Bytes> {
        let (path, options) =
            (self.path(path)?, GetOptions { range: range.map(Into::into), ..Default::default() });
        self.call(async { self.client.get_opts(&path, options).await?.bytes().await })
    }

    fn create(&self, path: &str, bytes: Bytes) -> anyhow::Result<()> {
        let path = self.path(path)?;
        self.call(async {
            match self.client.put_opts(&path, bytes.into(), PutMode::Create.into()).await {
                // S3 also refuses an upload while another of the same key is under way, and that
                // one may yet fail.
                Err(Error::AlreadyExists { .. }) => self.client.head(&path).await.map(drop),
                outcome => outcome.map(drop),
            }
        })
    }

    fn delete(&self, path: &str) -> anyhow::Result<()> {
        match self.call(self.client.delete(&self.path(path)?)) {
            Err(error) if error.is::<Gone>() => Ok(()),
            outcome => outcome,
        }
    }
}

impl Drop for Bucket {
    /// A plain drop would panic within an asynchronous task.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
