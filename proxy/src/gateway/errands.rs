//! What a connection does while its relay stands still: it checks a login, connects to its broker in
//! the client's name, and renews the login there.

use std::sync::Arc;
use std::time::Instant;

use kwitness_config::Mechanism;
use kwitness_events::{Body, BrokerLink, Timestamp};
use kwitness_session::sasl::{TokenInspector, Verdict};
use kwitness_session::{Closer, Errand, Session};

use super::connection_events::ConnectionEvents;
use super::frames::Peer;
use super::relay::Relay;
use super::upstream::{Destination, Upstream};
use super::virtual_cluster::Gateway;
use crate::clock;
use crate::diagnostics::warn_rarely;
use crate::identity::{ANONYMOUS, Badge, Proof};
use crate::login::{Exchange, Login};

pub(super) struct Errands {
    pub gateway: Arc<Gateway>,
    destination: Destination,
    /// The client's, until the broker is connected.
    certificate: Option<Vec<u8>>,
    exchange: Exchange,
    /// The one that the proxy made for this client.
    login: Option<Arc<Login>>,
}

impl Errands {
    pub fn new(
        gateway: Arc<Gateway>,
        destination: Destination,
        certificate: Option<Vec<u8>>,
    ) -> Self {
        // A login takes precedence over a certificate.
        let certificate = certificate.filter(|_| gateway.checker.is_none());
        Self { gateway, destination, certificate, exchange: Exchange::default(), login: None }
    }

    /// Does what the relay has stopped for. If that fails, the session is closed.
    pub async fn run(&mut self, relay: &mut Relay, events: &mut ConnectionEvents) {
        let (shared, is_on_record) = (events.shared.clone(), events.is_open());
        let errand = async {
            match relay.session.errand() {
                Some(Errand::ApiVersions) => self.answer_api_versions(&mut relay.session).await,
                Some(Errand::Token { mechanism, token }) => {
                    self.check_token(relay, mechanism, &token).await
                }
                Some(Errand::Connect) => return self.connect(relay, events).await,
                None => return self.renew_login(relay, events).await,
            }
            Ok(())
        };
        let outcome = tokio::select! {
            biased;
            outcome = errand => outcome.map_err(Closer::Proxy),
            () = shared.stopping.cancelled(), if is_on_record => Err(Closer::Shutdown),
        };
        if let Err(closer) = outcome {
            relay.give_up(closer);
        }
    }

    async fn answer_api_versions(&self, session: &mut Session) {
        let offered = self.gateway.cluster.offered_versions(&self.destination).await;
        let offered = offered.as_deref().map_err(|reason| {
            record_failure(session, None, reason);
            UNREACHABLE.to_owned()
        });
        session.answer_api_versions(offered, clock::now());
    }

    async fn check_token(&mut self, relay: &mut Relay, mechanism: Mechanism, token: &[u8]) {
        let Some(checker) = &self.gateway.checker else { return };
        let peer = relay.session.recorder().peer();
        let mut verdict = checker.check(&mut self.exchange, mechanism, token, peer).await;
        if let Verdict::Accepted(accepted) = &verdict {
            let user = accepted.user.clone();
            let is_first = !relay.has_broker;
            // A client that could never be connected learns why, instead of retrying for ever.
            if let Err(cause) = self.badge(Some(&format!("User:{user}"))) {
                let (reason, told) = (
                    format!("the proxy refused the login: {cause}"),
                    format!("Authentication failed: {cause}"),
                );
                verdict = Verdict::Refused { reason, told };
            } else if let Some(users) =
                checker.users.clone().filter(|_| is_first && mechanism != Mechanism::OAuthBearer)
            {
                relay.end_on(Box::pin(async move {
                    users.until(|users| !users.contains(&user)).await;
                    "the user was removed from the users file"
                }));
            }
        }
        relay.session.answer_token(verdict, clock::now());
    }

    /// An error is the reason for the close.
    async fn connect(
        &mut self,
        relay: &mut Relay,
        events: &mut ConnectionEvents,
    ) -> Result<(), String> {
        let (cluster, session) = (self.gateway.cluster.clone(), &mut relay.session);
        if cluster.identities.logs_in_for_clients() {
            session
                .recorder()
                .update(|who| who.principal = who.principal.take().or(Some(ANONYMOUS.into())));
        }
        let principal = session.recorder().session().principal.clone();
        let badge = self
            .badge(principal.as_deref())
            .inspect_err(|reason| record_failure(session, None, reason))?;
        self.certificate = None;
        let mut failures = Vec::new();
        let upstream = cluster.connect(&self.destination, &badge, &mut failures).await;
        for failure in failures {
            session.recorder().record(clock::now(), None, Body::BrokerConnectFailure(failure));
        }
        let Upstream { mut stream, link, guess } = upstream.ok_or(UNREACHABLE)?;
        let (mut at_broker, mut renew_at) = (badge.principal, None);
        if let Some(login) = &badge.login {
            let granted = login.log_in(&mut stream, events.shared.limits.connect_timeout.0).await;
            let granted =
                granted.map_err(|reason| self.login_failed(session, Some(&link), &reason))?;
            let in_token = || cluster.inspect(granted.token.as_deref(), Timestamp::now()).name;
            at_broker = at_broker.or_else(|| Some(format!("User:{}", in_token()?)));
            renew_at = granted.renew_at;
        }
        session.recorder().update(|who| {
            who.broker_principal = at_broker.filter(|name| Some(name) != principal.as_ref())
        });
        session.recorder().record(clock::now(), None, Body::BrokerConnect(link.clone()));
        session.connected(guess, clock::now());
        (events.link, self.login, relay.renew_login_at) = (Some(link), badge.login, renew_at);
        relay.attach(Peer::new(stream));
        if let Some(revocation) =
            principal.and_then(|principal| cluster.identities.revocation(&principal))
        {
            relay.end_on(revocation);
        }
        Ok(())
    }

    async fn renew_login(
        &mut self,
        relay: &mut Relay,
        events: &ConnectionEvents,
    ) -> Result<(), String> {
        let due = relay.renew_login_at.take_if(|due| *due <= Instant::now());
        let (Some(_), Some(first), link) = (due, &self.login, events.link.as_ref()) else {
            return Ok(());
        };
        // A password may have changed in the file since. A broker takes no change of user.
        let principal = relay.session.recorder().session().principal.clone();
        let newer = self.badge(principal.as_deref()).ok().and_then(|badge| badge.login);
        let login =
            newer.as_ref().filter(|newer| newer.principal() == first.principal()).unwrap_or(first);
        let granted =
            login.log_in(relay.broker_stream(), events.shared.limits.connect_timeout.0).await;
        relay.renew_login_at = granted
            .map_err(|reason| self.login_failed(&mut relay.session, link, &reason))?
            .renew_at;
        Ok(())
    }

    fn badge(&self, principal: Option<&str>) -> Result<Badge, String> {
        let proof = Proof { principal, certificate: self.certificate.as_deref() };
        self.gateway.cluster.identities.badge(&proof, self.gateway.checker.is_some())
    }

    fn login_failed(
        &self,
        session: &mut Session,
        link: Option<&BrokerLink>,
        reason: &str,
    ) -> String {
        warn_rarely(format!(
            "{}: the proxy cannot log in for a client: {reason}",
            self.gateway.cluster.name
        ));
        record_failure(session, link, reason);
        "the proxy could not log in to the broker".into()
    }
}

const UNREACHABLE: &str = "the broker cannot be reached";

fn record_failure(session: &mut Session, link: Option<&BrokerLink>, reason: &str) {
    let failure = BrokerLink {
        broker_address: link.and_then(|link| link.broker_address.clone()),
        node_id: link.and_then(|link| link.node_id),
        reason: Some(reason.into()),
    };
    session.recorder().record(clock::now(), None, Body::BrokerConnectFailure(failure));
}
