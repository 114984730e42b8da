//! Certificates for services: from the site's own authority, or by ACME.

mod acme;
mod capability;
mod history;
mod holder;
mod place;
mod request;
mod site;

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use bifrost_host::files;
use bifrost_topology::Slice;
use bifrost_topology::services::{Authority, Certificates};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};

use self::acme::Acme;
pub use self::capability::grant;
pub use self::capability::is_contained;
pub use self::holder::Holder;
use self::place::PlaceAuthority;
use self::request::Request;
pub use self::site::SiteAuthority;
use crate::Surroundings;

const FOLDER: &str = "certificates";
const ROOT: &str = "root.pem";
const REVOKED: &str = "crl.pem";

/// A certificate that has been given out.
#[derive(Clone, Serialize, Deserialize)]
pub struct Issued {
    /// It and its issuers, in PEM.
    chain: String,
    serial: Vec<u8>,
    /// In seconds since 1970.
    made: i64,
    expires: i64,
    /// Whether it is the service's own, and not the gateway's.
    asked_for: bool,
}

pub struct Issuers {
    folder: PathBuf,
    /// It is opened and used only in turn with other work on files, since both write.
    place: Arc<Mutex<Result<PlaceAuthority, String>>>,
    acme: Acme,
}

/// What the agent with this state folder publishes, in PEM: the root to trust, or what it has `revoked`.
pub fn published(state: &Path, revoked: bool) -> Result<String> {
    let path = state.join(FOLDER).join(if revoked { REVOKED } else { ROOT });
    std::fs::read_to_string(&path).with_context(|| {
        format!(
            "cannot read {}; an agent has it once a service of its own has `tls` or `certificate`. An operator runs this beside the site's root.key",
            path.display()
        )
    })
}

impl Issuers {
    pub fn new(surroundings: &Surroundings) -> Self {
        let folder = surroundings.state.join(FOLDER);
        Self {
            acme: Acme::new(surroundings),
            place: Arc::new(Mutex::new(Err("this place has no authority".into()))),
            folder,
        }
    }

    /// The authority is ready for whatever is asked after this call. The future only tidies up.
    pub fn configure(self: &Rc<Self>, slice: Arc<Slice>) -> impl Future<Output = ()> + use<> {
        let (this, unused) = (self.clone(), self.acme.histories.sweep(&slice));
        let (folder, place) = (self.folder.clone(), self.place.clone());
        drop(files::in_turn(move || {
            if SiteAuthority::is_needed(&slice) || folder.join(ROOT).exists() {
                let authority = slice.authority.clone().map_or_else(|| own_authority(&folder, &slice), Ok);
                let opened = authority.and_then(|authority| PlaceAuthority::open(&authority, &folder));
                *place.lock() = opened.map_err(|cause| format!("{cause:#}"));
            }
            Ok(())
        }));
        async move {
            for (issued, server) in unused {
                if let Err(cause) = this.acme.revoke(&[issued], &server).await {
                    tracing::warn!(
                        "a former service's certificate is left to expire, without its key: {cause:#}"
                    );
                }
            }
        }
    }

    async fn with_place<T: Send + 'static>(
        &self,
        work: impl FnOnce(&PlaceAuthority) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let place = self.place.clone();
        files::in_turn(move || work(place.lock().as_ref().map_err(|cause| anyhow!("{cause}"))?)).await
    }

    async fn issue(&self, request: Request, from: &Certificates) -> Result<Issued> {
        let seconds = from.lifetime.as_secs();
        let chain = match &from.acme {
            Some(server) => self.acme.issue(&request, server, from).await?,
            None => self.with_place(move |place| place.issue(&request, seconds)).await?,
        };
        let leaf = CertificateDer::from_pem_slice(chain.as_bytes())?;
        let (_, leaf) = x509_parser::parse_x509_certificate(&leaf)?;
        let (serial, expires) = (leaf.raw_serial().to_vec(), leaf.validity().not_after.timestamp());
        Ok(Issued { serial, made: now(), expires, chain, asked_for: false })
    }

    async fn revoke(&self, all: Vec<Issued>, from: &Certificates) -> Result<()> {
        match &from.acme {
            Some(server) => self.acme.revoke(&all, server).await,
            None => self.with_place(move |place| place.revoke(&all)).await,
        }
    }
}

impl Issued {
    /// Returns once two thirds of its life have passed, by a clock that may be stepped meanwhile.
    async fn due(&self) {
        let due = (self.made + (self.expires - self.made) * 2 / 3).max(self.made + 1);
        while (self.made - place::BACKDATED..due).contains(&now()) {
            tokio::time::sleep(std::time::Duration::from_secs((due - now()).clamp(1, 10).unsigned_abs()))
                .await;
        }
    }
}

/// An agent that no operator has enrolled is its own site, for its own place's names.
fn own_authority(folder: &Path, slice: &Slice) -> Result<Authority> {
    let path = folder.join("secret.json");
    let secret = match files::read_record(&path)? {
        Some(secret) => secret,
        None => {
            let secret = random::<32>()?;
            files::write_record(&path, &secret, true)?;
            secret
        }
    };
    SiteAuthority::new(secret, &slice.name).delegate_for_good(slice)
}

fn now() -> i64 {
    bifrost_host::clock::now().as_second()
}

fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| anyhow!("the system gives no random bytes: {error}"))?;
    Ok(bytes)
}
