//! Certificates as people make them at home either work, or are refused with what to do.

use std::fs;
use std::path::Path;

use bifrost_host::tls;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair, date_time_ymd};
use tokio_rustls::{TlsAcceptor, TlsConnector};

fn params(common: &str, names: &[&str], is_ca: bool) -> CertificateParams {
    let mut params =
        CertificateParams::new(names.iter().map(|it| it.to_string()).collect::<Vec<_>>()).unwrap();
    params.distinguished_name.push(DnType::CommonName, common);
    params.is_ca = if is_ca { IsCa::Ca(BasicConstraints::Unconstrained) } else { IsCa::ExplicitNoCa };
    params
}

/// Connects to `broker.local` by its address, as an MQTT library is made to.
async fn shake(certificate: &str, key: &KeyPair, trusted: &str) -> Result<(), String> {
    let folder = tempfile::tempdir().unwrap();
    let [chain, key_file, ca] = ["chain", "key", "ca"].map(|name| folder.path().join(name));
    for (path, text) in [(&chain, certificate), (&key_file, &key.serialize_pem()), (&ca, trusted)] {
        fs::write(path, text).unwrap();
    }
    let server = TlsAcceptor::from(tls::server(&chain, &key_file).unwrap());
    let client = TlsConnector::from(tls::client("broker.local", Some(Path::new(&ca)), None).unwrap());
    let (near, far) = tokio::io::duplex(1 << 16);
    let (shaken, _) = tokio::join!(client.connect("192.0.2.1".try_into().unwrap(), near), server.accept(far));
    shaken.map(drop).map_err(|error| tls::explain(error.into()).to_string())
}

#[tokio::test]
async fn a_self_signed_certificate_works_once_it_is_named_and_only_for_its_own_host() {
    let key = KeyPair::generate().unwrap();
    let made = |common, names| params(common, names, true).self_signed(&key).unwrap().pem();
    let [listed, bare, other] =
        [made("x", &["broker.local"]), made("broker.local", &[]), made("broker.local", &["other.local"])];
    assert_eq!(shake(&listed, &key, &listed).await, Ok(()));
    assert_eq!(shake(&bare, &key, &bare).await, Ok(()));
    assert!(shake(&other, &key, &other).await.unwrap_err().contains("subjectAltName=DNS:broker.local"));

    let thief = KeyPair::generate().unwrap();
    let forged = params("x", &["broker.local"], true).self_signed(&thief).unwrap().pem();
    assert!(shake(&forged, &thief, &listed).await.unwrap_err().contains("self-signed"));
}

#[tokio::test]
async fn a_certificate_from_a_home_made_authority_works_or_says_what_it_lacks() {
    let [ca_key, key] = [(); 2].map(|()| KeyPair::generate().unwrap());
    let ca = params("home", &[], true).self_signed(&ca_key).unwrap().pem();
    let stranger = params("stranger", &[], true).self_signed(&key).unwrap().pem();
    let issuer = Issuer::new(params("home", &[], true), ca_key);
    let signed = |params: CertificateParams| params.signed_by(&key, &issuer).unwrap().pem();
    let proper = params("broker", &["broker.local"], false);
    let mut old = proper.clone();
    old.not_after = date_time_ymd(2001, 1, 1);
    assert_eq!(shake(&signed(proper.clone()), &key, &ca).await, Ok(()));
    for (certificate, trusted, remedy) in [
        (proper, &stranger, "unknown authority"),
        (old, &ca, "renew it"),
        (params("broker.local", &[], false), &ca, "subjectAltName=DNS:broker.local"),
        (params("broker", &["broker.local"], true), &ca, "CA:FALSE"),
    ] {
        let said = shake(&signed(certificate), &key, trusted).await.unwrap_err();
        assert!(said.contains(remedy), "{said}");
    }
}
