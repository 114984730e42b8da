//! TLS clients and servers from PEM files. A refused certificate is explained in words that say what to do.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore,
    ServerConfig, SignatureScheme,
};
use x509_parser::certificate::X509Certificate;

use crate::{clock, files};

/// Where Debian, Fedora and Alpine keep the authorities that they trust.
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// The cryptography behind every TLS connection that is not libp2p's.
pub fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}

/// A client that takes only a certificate for `host`, even if it is then pointed at a bare address.
///
/// It trusts `ca_file`, which may hold the server's own certificate, or else the system's authorities.
/// `identity` is its own certificate chain and key, for a server that asks for them.
pub fn client(
    host: &str,
    ca_file: Option<&Path>,
    identity: Option<(&Path, &Path)>,
) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    let pinned = ca_file.map(certificates).transpose()?.unwrap_or_default();
    if ca_file.is_some() {
        roots.add_parsable_certificates(pinned.clone());
    } else if let Some(system) = SYSTEM_ROOTS.into_iter().map(Path::new).find(|path| path.exists()) {
        roots.add_parsable_certificates(certificates(system)?);
    } else {
        roots.extend(webpki_roots::TLS_SERVER_ROOTS.iter().cloned());
    }
    let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build();
    let verifier = Verifier {
        host: ServerName::try_from(host.trim_matches(['[', ']']).to_owned())?,
        chains: chains.ok().context("`ca_file` holds no certificate that can be trusted")?,
        pinned,
    };
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    Ok(Arc::new(match identity {
        Some((chain, key)) => builder
            .with_client_auth_cert(certificates(chain)?, private_key(key)?)
            .with_context(|| unusable(chain, key))?,
        None => builder.with_no_client_auth(),
    }))
}

/// A server with the certificate chain and the key in these files.
pub fn server(chain: &Path, key: &Path) -> Result<Arc<ServerConfig>> {
    server_of(certificates(chain)?, private_key(key)?).with_context(|| unusable(chain, key))
}

/// A server with a certificate chain and a key that are in memory.
pub fn server_of(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<Arc<ServerConfig>> {
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_no_client_auth().with_single_cert(chain, key)?.into())
}

/// Puts a failure of TLS, however deeply a library has wrapped it, in plain words. Others pass unchanged.
pub fn explain(error: anyhow::Error) -> anyhow::Error {
    let tls = error.chain().find_map(|cause| {
        cause.downcast_ref().or_else(|| cause.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref())
    });
    match tls {
        Some(Error::General(plain)) => anyhow!("{plain}"),
        Some(Error::AlertReceived(AlertDescription::CertificateRequired)) => {
            anyhow!("it asks for a client certificate, and this agent was given none")
        }
        Some(Error::AlertReceived(
            AlertDescription::UnknownCA
            | AlertDescription::BadCertificate
            | AlertDescription::CertificateExpired
            | AlertDescription::CertificateUnknown,
        )) => anyhow!("it refuses this agent's client certificate: check its dates, and who signed it"),
        Some(Error::InvalidMessage(_)) => anyhow!("it does not speak TLS on this port"),
        _ => error,
    }
}

fn unusable(chain: &Path, key: &Path) -> String {
    format!("{} must be a version 3 certificate of the key in {}", chain.display(), key.display())
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = files::read_text(path)?;
    let found: Option<Vec<_>> = CertificateDer::pem_slice_iter(text.as_bytes()).map(Result::ok).collect();
    found
        .filter(|all| !all.is_empty())
        .with_context(|| format!("{} has no certificate in PEM", path.display()))
}

fn private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(files::read_text(path)?.as_bytes())
        .map_err(|_| anyhow!("{} has no key in PEM, or only one that needs a passphrase", path.display()))
}

#[derive(Debug)]
struct Verifier {
    host: ServerName<'static>,
    chains: Arc<WebPkiServerVerifier>,
    /// What `ca_file` holds. `openssl req -x509` marks a certificate as an authority, and the web's rules
    /// refuse that for a server. But an operator who names that very certificate has said whom to trust.
    pinned: Vec<CertificateDer<'static>>,
}

impl Verifier {
    fn check(&self, leaf: &CertificateDer, between: &[CertificateDer]) -> Result<(), String> {
        let (now, host) = (clock::now(), self.host.to_str());
        let kind = if matches!(self.host, ServerName::IpAddress(_)) { "IP" } else { "DNS" };
        let remake = format!("make it again, giving openssl the extension subjectAltName={kind}:{host}");
        let (_, parsed) =
            x509_parser::parse_x509_certificate(leaf).or(Err("its certificate is malformed"))?;
        let (from, until) = (parsed.validity().not_before, parsed.validity().not_after);
        if !(from.timestamp()..=until.timestamp()).contains(&now.as_second()) {
            return Err(format!(
                "its certificate is valid from {from} until {until}, and here it is {}: renew it, or set the clock",
                now.strftime("%F")
            ));
        }
        if parsed.version().0 < 2 {
            return Err(format!("its certificate is not of version 3, and so names no host: {remake}"));
        }
        let checked = if self.pinned.contains(leaf) {
            self.check_pinned_name(leaf, &parsed)
        } else {
            let now = UnixTime::since_unix_epoch(Duration::from_secs(now.as_second().unsigned_abs()));
            self.chains.verify_server_cert(leaf, between, &self.host, &[], now).map(drop)
        };
        checked.map_err(|error| match error {
            _ if parsed.subject() == parsed.issuer() && !self.pinned.contains(leaf) => {
                "its certificate is self-signed: copy that certificate here, and name it as `ca_file`".into()
            }
            Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
                "its certificate is signed by an unknown authority: name that authority's as `ca_file`".into()
            }
            Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            ) => format!("its certificate is not for {host}: use a name that it lists, or {remake}"),
            _ if parsed.is_ca() => format!("its certificate is an authority's: {remake}, and CA:FALSE"),
            other => other.to_string(),
        })
    }

    /// A pinned certificate that lists no names is known by its common name, as OpenSSL has it.
    fn check_pinned_name(&self, leaf: &CertificateDer, parsed: &X509Certificate) -> Result<(), Error> {
        let mut common = parsed.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        if matches!(parsed.subject_alternative_name(), Ok(None))
            && common.any(|name| name.eq_ignore_ascii_case(&self.host.to_str()))
        {
            return Ok(());
        }
        rustls::client::verify_server_name(&ParsedCertificate::try_from(leaf)?, &self.host)
    }
}

impl ServerCertVerifier for Verifier {
    /// The library's idea of the name and of the time are both set aside, for the operator's and the agent's.
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        between: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check(leaf, between).map(|()| ServerCertVerified::assertion()).map_err(Error::General)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
