//! Certificates from an ACME server, whose DNS-01 challenges the agent's own DNS answers.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bifrost_host::{files, http};
use bifrost_names::NameService;
use bifrost_topology::effects::Server;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use http_body_util::{BodyExt, Full};
use instant_acme::{
    Account, AuthorizationStatus, BodyWrapper, BytesResponse, ChallengeType, HttpClient, Identifier,
    NewAccount, NewOrder, OrderStatus, RetryPolicy, RevocationReason, RevocationRequest,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::Mutex;

use super::{FOLDER, Issued, Request};
use crate::Surroundings;

const POLLING: RetryPolicy =
    RetryPolicy::new().initial_delay(Duration::from_millis(50)).timeout(Duration::from_secs(90));

pub struct Acme {
    state: PathBuf,
    names: NameService,
    /// Instances that start together must not each make an account.
    signing_in: Mutex<()>,
}

struct Client(NameService, Option<PathBuf>);

/// A challenge's record, which is in DNS for as long as this lives.
struct Answer<'a>(&'a NameService, &'a str);

impl Acme {
    pub fn new(Surroundings { state, names, .. }: &Surroundings) -> Self {
        Self { state: state.clone(), names: names.clone(), signing_in: Mutex::default() }
    }

    pub async fn issue(&self, request: &Request, server: &Server, contact: Option<&str>) -> Result<String> {
        let account = self.account(server, contact).await?;
        let mut order =
            match account.new_order(&NewOrder::new(&[Identifier::Dns(request.name().into())])).await {
                Err(instant_acme::Error::Api(problem)) if is(&problem, "accountDoesNotExist") => {
                    _ = std::fs::remove_file(self.account_file(server));
                    Err(problem)?
                }
                order => order?,
            };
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
        let account = self.account(server, None).await?;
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

    async fn account(&self, server: &Server, contact: Option<&str>) -> Result<Account> {
        let _alone = self.signing_in.lock().await;
        let ca_file = server.ca_file.as_ref().map(|file| self.state.join(file));
        let builder = Account::builder_with_http(Box::new(Client(self.names.clone(), ca_file)));
        if let Some(credentials) = files::read_record(&self.account_file(server))? {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = contact.map(|address| format!("mailto:{address}"));
        let contact: Vec<&str> = contact.as_deref().into_iter().collect();
        let new =
            NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
        let (account, credentials) = builder.create(&new, server.url(), None).await?;
        files::write_record(&self.account_file(server), &credentials, true)?;
        Ok(account)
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
        let (names, ca_file) = (self.0.clone(), self.1.clone());
        async move {
            let (head, body) = request.into_parts();
            let Ok(body) = body.collect().await;
            let addresses = names.lookup(head.uri.host().unwrap_or_default()).await;
            let client = http::Client { addresses, ca_file, ..http::Client::default() };
            match client.send(http::Request::from_parts(head, body.to_bytes())).await {
                Ok(response) => Ok(response.map(Full::new).into()),
                Err(cause) => Err(instant_acme::Error::Other(format!("{cause:#}").into())),
            }
        }
        .boxed()
    }
}
