//! Certificates from an ACME server, whose DNS-01 challenges the agent's own DNS answers.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bifrost_host::{files, http};
use bifrost_names::NameService;
use bifrost_topology::effects::Server;
use bifrost_topology::services::{Certificates, ExternalAccount};
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, ExternalAccountKey, HttpClient,
    Identifier, NewAccount, NewOrder, OrderStatus, RetryPolicy, RevocationReason, RevocationRequest,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::Mutex;

use super::history::{Histories, LONGEST_WAIT};
use super::{FOLDER, Issued, Request};
use crate::Surroundings;

const POLLING: RetryPolicy =
    RetryPolicy::new().initial_delay(Duration::from_millis(50)).timeout(Duration::from_secs(90));

pub struct Acme {
    state: PathBuf,
    names: NameService,
    pub histories: Histories,
    /// Instances that start together must not each make an account.
    signing_in: Mutex<()>,
}

#[derive(Clone)]
struct Client {
    names: NameService,
    ca_file: Option<PathBuf>,
    /// The last answer's `Retry-After`, which the library does not pass on.
    retry_after: Arc<parking_lot::Mutex<Option<Duration>>>,
}

/// A challenge's record, which is in DNS for as long as this lives.
struct Answer<'a>(&'a NameService, &'a str);

impl Acme {
    pub fn new(Surroundings { state, names, .. }: &Surroundings) -> Self {
        let histories = Histories::load(state.join(FOLDER).join("acme"));
        Self { state: state.clone(), names: names.clone(), histories, signing_in: Mutex::default() }
    }

    /// Asks the server nothing while it has said to wait, or soon after it has refused this name.
    pub async fn issue(&self, request: &Request, server: &Server, from: &Certificates) -> Result<String> {
        self.histories.may_order(request.name(), server)?;
        let (client, mut is_counted) = (self.client(server), false);
        let ordering = async {
            let account = self.account(server, from, &client).await?;
            let ordered = self.order(&account, request).await;
            match ordered.as_ref().err().and_then(anyhow::Error::downcast_ref) {
                Some(instant_acme::Error::Api(problem)) if is(problem, "accountDoesNotExist") => {
                    let file = self.account_file(server);
                    files::in_turn(move || Ok(files::remove(&file)?)).await?;
                }
                // The server was not reached, so it holds nothing against this name.
                Some(instant_acme::Error::Other(_)) => {}
                _ => is_counted = true,
            }
            ordered
        };
        let ordered = ordering.await;
        let retry_after = client.retry_after.lock().take();
        if let Err(cause) = &ordered {
            self.histories.refused(request.name(), server, cause, retry_after, is_counted);
        } else {
            self.histories.granted(request.name(), server);
        }
        ordered
    }

    async fn order(&self, account: &Account, request: &Request) -> Result<String> {
        let mut order = account.new_order(&NewOrder::new(&[Identifier::Dns(request.name().into())])).await?;
        let _answer = Answer(&self.names, request.name());
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status != AuthorizationStatus::Valid {
                let mut challenge =
                    authorization.challenge(ChallengeType::Dns01).context("it offers no DNS-01")?;
                self.names.publish_challenge(request.name(), Some(challenge.key_authorization().dns_value()));
                challenge.set_ready().await?;
            }
        }
        let status = order.poll_ready(&POLLING).await?;
        ensure!(status == OrderStatus::Ready, "the ACME server did not find the answer in this agent's DNS");
        order.finalize_csr(request.der()).await?;
        Ok(order.poll_certificate(&POLLING).await?)
    }

    pub async fn revoke(&self, all: &[Issued], server: &Server) -> Result<()> {
        let account = self.known_account(server, &self.client(server)).await?.context("it has no account")?;
        for issued in all {
            let certificate = &CertificateDer::from_pem_slice(issued.chain.as_bytes())?;
            let reason = Some(RevocationReason::CessationOfOperation);
            match account.revoke(&RevocationRequest { certificate, reason }).await {
                Err(instant_acme::Error::Api(problem)) if is(&problem, "alreadyRevoked") => {}
                revoked => revoked?,
            }
        }
        Ok(())
    }

    fn client(&self, server: &Server) -> Client {
        let ca_file = server.ca_file.as_ref().map(|file| self.state.join(file));
        Client { names: self.names.clone(), ca_file, retry_after: Arc::default() }
    }

    async fn known_account(&self, server: &Server, client: &Client) -> Result<Option<Account>> {
        let Some(credentials) = files::read_record(&self.account_file(server))? else { return Ok(None) };
        Ok(Some(Account::builder_with_http(Box::new(client.clone())).from_credentials(credentials).await?))
    }

    async fn account(&self, server: &Server, from: &Certificates, client: &Client) -> Result<Account> {
        let _alone = self.signing_in.lock().await;
        if let Some(account) = self.known_account(server, client).await? {
            return Ok(account);
        }
        let contact = from.contact.as_ref().map(|address| format!("mailto:{address}"));
        let contact: Vec<&str> = contact.as_deref().into_iter().collect();
        let new =
            NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
        let binding = from.external_account.as_ref().map(|account| self.binding(account)).transpose()?;
        let builder = Account::builder_with_http(Box::new(client.clone()));
        let (account, credentials) = match builder.create(&new, server.url(), binding.as_ref()).await {
            Err(instant_acme::Error::Api(problem)) if is(&problem, "externalAccountRequired") => {
                Err(problem).context("set `external_account` in [certificates]")?
            }
            made => made?,
        };
        let file = self.account_file(server);
        files::in_turn(move || files::write_record(&file, &credentials, true)).await?;
        Ok(account)
    }

    /// Authorities hand the key out in either alphabet of base64, with or without padding.
    fn binding(&self, ExternalAccount { id, key_file }: &ExternalAccount) -> Result<ExternalAccountKey> {
        let path = self.state.join(key_file);
        let text = files::read_text(&path)?.trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
        let key = data_encoding::BASE64URL_NOPAD.decode(text.as_bytes()).ok().filter(|key| !key.is_empty());
        let key = key.with_context(|| format!("{} has no key in base64", path.display()))?;
        Ok(ExternalAccountKey::new(id.clone(), &key))
    }

    fn account_file(&self, server: &Server) -> PathBuf {
        self.state.join(FOLDER).join(format!("acme-{}.json", bifrost_host::digest(&server.url())))
    }
}

fn is(problem: &instant_acme::Problem, kind: &str) -> bool {
    problem.r#type.as_ref().is_some_and(|urn| urn.ends_with(kind))
}

impl Drop for Answer<'_> {
    fn drop(&mut self) {
        self.0.publish_challenge(self.1, None);
    }
}

impl HttpClient for Client {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> BoxFuture<'static, Result<BytesResponse, instant_acme::Error>> {
        let Self { names, ca_file, retry_after } = self.clone();
        async move {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let addresses = names.lookup(head.uri.host().unwrap_or_default()).await;
            let client = http::Client { addresses, ca_file, ..http::Client::default() };
            let response = client.send(http::Request::from_parts(head, body.to_bytes())).await;
            let mut response =
                response.map_err(|cause| instant_acme::Error::Other(format!("{cause:#}").into()))?;
            let pause = http::retry_after(&response).map(|pause| pause.min(LONGEST_WAIT));
            // The library would compare a date with the machine's clock, so it is given seconds.
            response.headers_mut().remove(http::header::RETRY_AFTER);
            response
                .headers_mut()
                .extend(pause.map(|pause| (http::header::RETRY_AFTER, pause.as_secs().into())));
            *retry_after.lock() = pause;
            Ok(response.map(Full::new).into())
        }
        .boxed()
    }
}
