//! Who a client is at the broker: `target.clientIdentity`.
//!
//! The proxy's own login and certificate reach a client's connection only through `shared`.

mod badge;
mod credentials;
mod issuer;

use std::pin::Pin;
use std::sync::Arc;

use kwitness_config::material::Fault;
use kwitness_config::{Target, VirtualCluster};
use rustls::ClientConfig;

pub use self::badge::{ANONYMOUS, Badge};
use self::credentials::Credentials;
use self::issuer::{Issuer, Subject};
use crate::login::Login;
use crate::renewal::{Renew, Renewable};
use crate::tls;

/// The identities of one virtual cluster.
#[derive(Default)]
pub struct Identities {
    /// For the proxy's own requests.
    pub own_login: Option<Arc<Login>>,
    pub target_tls: Option<Arc<Renewable<ClientConfig>>>,
    /// The subject of the certificate in `target.tls`, as it was at start-up.
    own_subject: Option<String>,
    mode: Mode,
}

#[derive(Default)]
enum Mode {
    #[default]
    Relayed,
    Certificate(Issuer),
    Credentials(Arc<Renewable<Credentials>>),
    Shared,
}

/// What a client has proved to the proxy.
pub struct Proof<'a> {
    pub principal: Option<&'a str>,
    /// In DER, if the principal comes from this certificate's subject.
    pub certificate: Option<&'a [u8]>,
}

/// Ends when a session loses its right to go on, and gives the reason.
pub type Revocation = Pin<Box<dyn Future<Output = &'static str> + Send>>;

impl Identities {
    /// An error has the section under `target` that its key is in.
    pub fn load(cluster: &VirtualCluster) -> Result<Self, (&'static str, Fault)> {
        let (name, Target { tls, sasl, client_identity, .. }) = (&cluster.name, &cluster.target);
        let at = |section| move |fault| (section, fault);
        let target_tls =
            tls.as_ref().map(|tls| tls::for_target(tls, name)).transpose().map_err(at("tls"))?;
        let own = tls.as_ref().and_then(|tls| tls.identity().ok()?);
        let own_subject = own.and_then(|own| tls::subject(own.chain.der.first()?));
        let own_login =
            sasl.as_ref().map(Login::new).transpose().map_err(at("sasl"))?.map(Arc::new);
        let chosen = client_identity.as_ref().map(|one| (&one.certificate, &one.credentials));
        let mode = match (chosen, &target_tls) {
            (None, _) => Mode::Relayed,
            (Some((Some(config), _)), Some(tls)) => Mode::Certificate(
                Issuer::new(config, name, tls.clone(), own_subject.clone())
                    .map_err(at("clientIdentity.certificate"))?,
            ),
            (Some((_, Some(config))), _) => Mode::Credentials(
                Renewable::of_file(
                    name,
                    ("file", "credentials"),
                    &config.file.0,
                    Credentials::read,
                )
                .map_err(at("clientIdentity.credentials"))?,
            ),
            (Some(_), _) => Mode::Shared,
        };
        Ok(Self { own_login, target_tls, own_subject, mode })
    }

    pub fn renewables(&self) -> impl Iterator<Item = Arc<dyn Renew>> {
        let of_mode: Option<Arc<dyn Renew>> = match &self.mode {
            Mode::Certificate(issuer) => Some(issuer.authority.clone()),
            Mode::Credentials(credentials) => Some(credentials.clone()),
            Mode::Relayed | Mode::Shared => None,
        };
        self.target_tls.clone().map(|tls| tls as Arc<dyn Renew>).into_iter().chain(of_mode)
    }

    /// Whether the proxy settles a client's identity at the broker, so that no login can be relayed.
    pub fn logs_in_for_clients(&self) -> bool {
        matches!(self.mode, Mode::Credentials(_) | Mode::Shared)
    }

    /// TLS for the proxy's own connections.
    pub fn own_tls(&self) -> Result<Option<Arc<ClientConfig>>, String> {
        match &self.mode {
            Mode::Certificate(issuer) if self.own_subject.is_none() => issuer.own().map(Some),
            _ => Ok(self.target_tls.as_ref().map(|tls| tls.current())),
        }
    }

    /// `is_checked` says that the proxy has checked the client's login. An error is the reason to
    /// refuse the client.
    pub fn badge(&self, proof: &Proof, is_checked: bool) -> Result<Badge, String> {
        match &self.mode {
            Mode::Relayed if !is_checked => Ok(Badge::default()),
            Mode::Relayed | Mode::Shared => {
                let login = self.own_login.clone().filter(|_| matches!(self.mode, Mode::Shared));
                let principal = match (&login, &self.own_subject) {
                    (Some(login), _) => login.principal(),
                    (None, Some(subject)) => Some(format!("User:{subject}")),
                    (None, None) => Some(ANONYMOUS.into()),
                };
                Ok(Badge { login, principal, ..Badge::default() })
            }
            Mode::Credentials(credentials) => {
                let login = credentials.current().of(proof.principal.unwrap_or(ANONYMOUS));
                let login =
                    login.ok_or("clientIdentity.credentials has no login for this principal")?;
                Ok(Badge { principal: login.principal(), login: Some(login), ..Badge::default() })
            }
            Mode::Certificate(issuer) => match (proof.certificate, proof.principal) {
                (Some(der), _) => issuer.badge(Subject::Of(der)),
                (None, Some(principal)) => issuer
                    .badge(Subject::Named(principal.strip_prefix("User:").unwrap_or(principal))),
                (None, None) => Ok(issuer.without_certificate()),
            },
        }
    }

    pub fn revocation(&self, principal: &str) -> Option<Revocation> {
        let Mode::Credentials(credentials) = &self.mode else { return None };
        let (credentials, principal) = (credentials.clone(), principal.to_owned());
        Some(Box::pin(async move {
            credentials.until(|all| all.of(&principal).is_none()).await;
            "the principal was removed from clientIdentity.credentials"
        }))
    }
}
