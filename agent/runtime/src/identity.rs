//! The certificate that the agent shows to programs. Each token pins it, so it needs no authority and no clock.

use std::sync::Arc;

use anyhow::Result;
use data_encoding::HEXLOWER;
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio_rustls::TlsAcceptor;

#[derive(Serialize, Deserialize)]
pub struct Identity {
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl Identity {
    pub fn generate() -> Result<Self> {
        let made = rcgen::generate_simple_self_signed(["bifrost".to_owned()])?;
        Ok(Self { certificate: made.cert.der().to_vec(), key: made.signing_key.serialize_der() })
    }

    /// The SHA-256 of the certificate, in hex.
    pub fn fingerprint(&self) -> String {
        HEXLOWER.encode(&Sha256::digest(&self.certificate))
    }

    pub fn acceptor(&self) -> Result<TlsAcceptor> {
        let (chain, key) =
            (vec![self.certificate.clone().into()], PrivatePkcs8KeyDer::from(self.key.clone()));
        let config = rustls::ServerConfig::builder_with_provider(bifrost_host::tls::provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_no_client_auth()
            .with_single_cert(chain, key.into())?;
        Ok(Arc::new(config).into())
    }
}

/// Random bytes for a new token.
pub fn secret() -> Result<[u8; 32]> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret)
        .map_err(|cause| anyhow::anyhow!("there is no randomness for a token: {cause}"))?;
    Ok(secret)
}
