//! The certificates of one instance: the gateway's, those that the service asked for, and their revocation.

use std::convert::Infallible;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use bifrost_host::{Backoff, files, tls};
use bifrost_topology::services::Certificates;
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep};
use tokio_rustls::TlsAcceptor;

use super::history::Kept;
use super::{Issued, Request, now};
use crate::Services;
use crate::gateway::Readiness;
use crate::instance::{Instance, milliseconds};

/// Bounds the list of revocations, and what a service can spend of an ACME account's allowance.
const MOST_VALID: usize = 32;

pub struct Holder {
    shared: Rc<Services>,
    name: String,
    from: Certificates,
    path: PathBuf,
    readiness: watch::Receiver<Readiness>,
    /// Held through an issue, so that a revocation misses none.
    issued: Mutex<Vec<Issued>>,
    /// The last that the service itself asked for.
    pub(super) newest: watch::Sender<Option<Issued>>,
}

impl Holder {
    pub fn new(instance: &Instance) -> Self {
        let path = instance.link.0.join("certificates.json");
        let issued: Vec<Issued> = files::read_record(&path).ok().flatten().unwrap_or_default();
        Self {
            shared: instance.shared.clone(),
            name: instance.name.clone(),
            from: instance.program.service.certificates.clone(),
            readiness: instance.readiness.subscribe(),
            newest: watch::Sender::new(issued.iter().rfind(|issued| issued.asked_for).cloned()),
            issued: Mutex::new(issued),
            path,
        }
    }

    pub(super) async fn issue(&self, request: &[u8], asked_for: bool) -> Result<Issued> {
        let request = Request::check(request, &self.name)?;
        let mut all = self.issued.lock().await;
        ensure!(!self.readiness.borrow().withdrawn, "this capability has been torn down");
        all.retain(|issued| issued.expires >= now());
        ensure!(all.len() < MOST_VALID, "this service has {MOST_VALID} certificates that are still valid");
        let issued = Issued { asked_for, ..self.shared.issuers.issue(request, &self.from).await? };
        all.push(issued.clone());
        let (path, all) = (self.path.clone(), all.clone());
        files::in_turn(move || files::write_record(&path, &all, false)).await?;
        Ok(issued)
    }

    /// A failure is only logged: they soon expire.
    pub async fn revoke(&self) {
        if let Err(cause) = self.try_revoke().await {
            tracing::warn!(service = self.name, "its certificates are left to expire: {cause:#}");
        }
    }

    /// Revokes even the certificate that the gateway would have kept for the next instance.
    pub(super) async fn give_up(&self) -> Result<()> {
        if let Some((server, kept)) = self.from.acme.as_ref().zip(self.kept()) {
            self.shared.issuers.acme.histories.keep(&self.name, server, None);
            self.issued.lock().await.push(kept.issued);
        }
        self.try_revoke().await
    }

    async fn try_revoke(&self) -> Result<()> {
        let mut all = self.issued.lock().await;
        all.retain(|issued| issued.expires >= now());
        self.newest.send_replace(None);
        if !all.is_empty() {
            self.shared.issuers.revoke(all.clone(), &self.from).await?;
            all.clear();
            let path = self.path.clone();
            files::in_turn(move || Ok(files::remove(&path)?)).await?;
        }
        Ok(())
    }

    /// Keeps the gateway in certificates.
    pub async fn certify_gateway(&self, instance: &Instance) -> Infallible {
        let mut readiness = self.readiness.clone();
        let mut retries = Backoff::new(Duration::from_secs(1), Duration::from_secs(30));
        let mut kept = self.kept();
        loop {
            _ = readiness.wait_for(|readiness| !readiness.withdrawn).await;
            let began = Instant::now();
            match self.for_gateway(kept.take()).await {
                Ok(_) if readiness.borrow().withdrawn => {}
                Ok((issued, acceptor)) => {
                    if instance.status().spans.certificate == 0.0 {
                        instance.note(|status| status.spans.certificate = milliseconds(began));
                    }
                    instance.advance(|readiness| readiness.tls = Some(acceptor));
                    retries.reset();
                    tokio::select! {
                        () = issued.due() => {}
                        _ = readiness.wait_for(|readiness| readiness.tls.is_none()) => {}
                    }
                }
                Err(cause) => {
                    instance.trouble(instance.status().state, &cause.context("cannot get its certificate"));
                    sleep(retries.pause()).await;
                }
            }
        }
    }

    fn kept(&self) -> Option<Kept> {
        self.shared.issuers.acme.histories.kept(&self.name, self.from.acme.as_ref()?)
    }

    async fn for_gateway(&self, kept: Option<Kept>) -> Result<(Issued, TlsAcceptor)> {
        let Kept { issued, key } = if let Some(kept) = kept { kept } else { self.order().await? };
        let chain = CertificateDer::pem_slice_iter(issued.chain.as_bytes()).collect::<Result<_, _>>()?;
        Ok((issued, tls::server_of(chain, KeyPair::from_pem(&key)?.into())?.into()))
    }

    /// The site's own authority has no limits, so its certificates end with the instance, and no key is stored.
    async fn order(&self) -> Result<Kept> {
        let (key, mut params) = (KeyPair::generate()?, CertificateParams::new([self.name.clone()])?);
        params.distinguished_name = DistinguishedName::new();
        let (request, key) = (params.serialize_request(&key)?, key.serialize_pem());
        let Some(server) = &self.from.acme else {
            return Ok(Kept { issued: self.issue(request.der(), false).await?, key });
        };
        let issued =
            self.shared.issuers.issue(Request::check(request.der(), &self.name)?, &self.from).await?;
        let kept = Kept { issued, key };
        self.shared.issuers.acme.histories.keep(&self.name, server, Some(kept.clone()));
        Ok(kept)
    }
}
