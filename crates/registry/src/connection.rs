//! Requests to one repository of a registry, with Docker's stored credentials.

use std::{env, path::PathBuf, time::Duration};

use alpine_diagnostics::printable;
use alpine_protocol::Digest;
use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::StreamExt;
use oci_client::{
    Client, Reference, RegistryOperation,
    client::{BlobResponse, ClientConfig, ClientProtocol},
    errors::OciDistributionError,
    manifest::{OCI_IMAGE_INDEX_MEDIA_TYPE, OCI_IMAGE_MEDIA_TYPE, OciDescriptor},
    secrets::RegistryAuth,
};
use reqwest::{StatusCode, header};

use crate::{Address, Transport};

const MAX_MANIFEST_BYTES: usize = 1 << 20;
/// How long a registry may be silent, and may take to log a user in.
const PATIENCE: Duration = Duration::from_secs(30);
/// How long it may be silent during an upload, which it answers only at the end.
const UPLOAD_PATIENCE: Duration = Duration::from_secs(600);

pub(crate) struct Connection {
    client: Client,
    /// For the manifest, which `client` would read whatever its size.
    http: reqwest::Client,
    reference: Reference,
    scheme: &'static str,
    login: RegistryAuth,
}

impl Connection {
    pub(crate) async fn open(
        address: &Address,
        operation: RegistryOperation,
        transport: Transport,
    ) -> Result<Self> {
        // This fails only if the program has chosen a provider already.
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds and cross-compiles anywhere"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let reference = address.0.clone();
        let is_local = address.is_on_this_machine();
        let http = reqwest::Client::builder().timeout(PATIENCE);
        let http = if is_local { http.no_proxy() } else { http }.build()?;
        let is_plain = transport.plain_http || (is_local && answers_plain_http(&http, &reference).await);

        let mut config = ClientConfig {
            protocol: if is_plain { ClientProtocol::Http } else { ClientProtocol::Https },
            connect_timeout: Some(PATIENCE),
            read_timeout: Some(if operation == RegistryOperation::Push { UPLOAD_PATIENCE } else { PATIENCE }),
            use_monolithic_push: true,
            ..Default::default()
        };
        if is_local {
            // The environment's proxy is left out only by naming another, and excepting the registry from it.
            config.https_proxy = Some("http://localhost".into());
            config.no_proxy = Some("localhost,127.0.0.0/8".into());
        }
        let mut connection = Self {
            client: Client::try_from(config)?,
            http,
            scheme: if is_plain { "http" } else { "https" },
            login: stored_login(reference.registry())?,
            reference,
        };
        let Self { client, reference, login, .. } = &connection;
        let token = tokio::time::timeout(PATIENCE, client.auth(reference, login, operation)).await;
        if let Some(token) =
            token.context("the registry does not answer")?.map_err(|e| connection.explain(e))?
        {
            connection.login = RegistryAuth::Bearer(token);
        }
        Ok(connection)
    }

    pub(crate) async fn manifest(&self) -> Result<Vec<u8>> {
        let Self { reference, scheme, .. } = self;
        let version = reference.digest().or(reference.tag()).unwrap_or("latest");
        let url = format!(
            "{scheme}://{}/v2/{}/manifests/{version}",
            reference.resolve_registry(),
            reference.repository()
        );
        let request = self
            .http
            .get(url)
            .header(header::ACCEPT, format!("{OCI_IMAGE_MEDIA_TYPE}, {OCI_IMAGE_INDEX_MEDIA_TYPE}"));
        let request = match &self.login {
            RegistryAuth::Anonymous => request,
            RegistryAuth::Basic(user, password) => request.basic_auth(user, Some(password)),
            RegistryAuth::Bearer(token) => request.bearer_auth(token),
        };
        let mut response = request.send().await?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => return Err(self.refused_login()),
            StatusCode::NOT_FOUND => bail!("the registry has no such artifact"),
            status => bail!("the registry answered {status}"),
        }
        let mut manifest = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            manifest.extend(chunk);
            ensure!(
                manifest.len() <= MAX_MANIFEST_BYTES,
                "its manifest is over the limit of {MAX_MANIFEST_BYTES} bytes"
            );
        }
        Ok(manifest)
    }

    /// A blob that is exactly what `descriptor` says. No more than that is read.
    pub(crate) async fn blob(&self, descriptor: &OciDescriptor) -> Result<Vec<u8>> {
        // Unlike the other ways to pull, this one leaves the digest to its caller.
        let response = self.client.pull_blob_stream_partial(&self.reference, descriptor, 0, None).await;
        let (BlobResponse::Full(mut body) | BlobResponse::Partial(mut body)) =
            response.map_err(|e| self.explain(e))?;
        let changed = "the registry's copy is not the file that was pushed; it has been changed";
        let mut bytes = Vec::new();
        while let Some(chunk) = body.stream.next().await {
            bytes.extend(chunk.context("the download failed, or the registry's copy has been changed")?);
            ensure!(bytes.len() as i64 <= descriptor.size, changed);
        }
        ensure!(descriptor.digest == format!("sha256:{}", Digest::of(&bytes)), changed);
        Ok(bytes)
    }

    pub(crate) async fn put_blob(&self, bytes: impl AsRef<[u8]>, digest: &str) -> Result<()> {
        let pushed = self.client.push_blob(&self.reference, bytes.as_ref().to_vec(), digest).await;
        pushed.map(drop).map_err(|e| self.explain(e))
    }

    pub(crate) async fn put_manifest(&self, manifest: &[u8]) -> Result<()> {
        let kind = header::HeaderValue::from_static(OCI_IMAGE_MEDIA_TYPE);
        let pushed = self.client.push_manifest_raw(&self.reference, manifest.to_vec(), kind).await;
        pushed.map(drop).map_err(|e| self.explain(e))
    }

    fn explain(&self, error: OciDistributionError) -> Error {
        match error {
            OciDistributionError::AuthenticationFailure(_)
            | OciDistributionError::UnauthorizedError { .. }
            | OciDistributionError::ServerError { code: 401 | 403, .. } => self.refused_login(),
            // The text may be the registry's own.
            other => anyhow!("{}", printable(&format!("{:#}", Error::from(other)), 600)),
        }
    }

    fn refused_login(&self) -> Error {
        let cause = match self.login {
            RegistryAuth::Anonymous => "the registry wants a login",
            _ => "the registry refuses the stored login",
        };
        anyhow!("{cause}; run `docker login {}`", self.reference.registry())
    }
}

/// A server that wants TLS hangs up on a plain request, or calls it a bad one.
async fn answers_plain_http(http: &reqwest::Client, reference: &Reference) -> bool {
    let response = http.get(format!("http://{}/v2/", reference.registry())).send().await;
    response.is_ok_and(|response| response.status() != StatusCode::BAD_REQUEST)
}

/// What `docker login` stored for a registry, in its file or with a credential helper.
fn stored_login(registry: &str) -> Result<RegistryAuth> {
    let folder =
        env::var_os("DOCKER_CONFIG").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".docker")));
    let Some(file) = folder.map(|folder| folder.join("config.json")).filter(|file| file.exists()) else {
        return Ok(RegistryAuth::Anonymous);
    };
    let config = alpine_files::read_text(&file)?;
    let server = if registry == "docker.io" { "https://index.docker.io/v1/" } else { registry };
    match docker_credential::get_credential_from_reader(config.as_bytes(), server) {
        Ok(DockerCredential::UsernamePassword(user, password)) => Ok(RegistryAuth::Basic(user, password)),
        Ok(DockerCredential::IdentityToken(_)) => {
            bail!(
                "{} holds an identity token for {registry}; log in with a password or an access token",
                file.display()
            )
        }
        Err(CredentialRetrievalError::NoCredentialConfigured) => Ok(RegistryAuth::Anonymous),
        // The helpers' protocol has these words for a registry that they know nothing of.
        Err(CredentialRetrievalError::HelperFailure { stdout, .. })
            if stdout.contains("credentials not found") =>
        {
            Ok(RegistryAuth::Anonymous)
        }
        Err(error) => {
            Err(error).with_context(|| format!("cannot get the login for {registry} from {}", file.display()))
        }
    }
}
