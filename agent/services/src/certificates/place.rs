//! The authority that an agent holds for its own place: it signs short certificates, and lists revoked ones.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bifrost_host::files;
use bifrost_topology::services::Authority;
use rcgen::{
    CertificateParams, CertificateRevocationListParams, DistinguishedName, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, RevocationReason, RevokedCertParams, SerialNumber,
    SubjectPublicKeyInfo,
};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde::{Deserialize, Serialize};
use time::OffsetDateTime;

use super::{Issued, REVOKED, ROOT, Request, now, random};

/// Seconds by which a client's clock may be behind.
pub const BACKDATED: i64 = 300;

pub struct PlaceAuthority {
    issuer: Issuer<'static, KeyPair>,
    /// Every certificate between a service's and the root.
    between: String,
    expires: i64,
    folder: PathBuf,
}

#[derive(Default, Serialize, Deserialize)]
struct Revocations {
    number: u64,
    /// Each serial number, with when it was revoked and when its certificate ends.
    serials: Vec<(Vec<u8>, i64, i64)>,
}

impl PlaceAuthority {
    pub fn open(authority: &Authority, folder: &Path) -> Result<Self> {
        let (root, between) = authority.chain.split_last().context("the authority has no certificate")?;
        let own = CertificateDer::from_pem_slice(authority.chain[0].as_bytes())?;
        let place = Self {
            issuer: Issuer::from_ca_cert_der(&own, KeyPair::from_pem(&authority.key)?)?,
            between: between.concat(),
            expires: authority.expires,
            folder: folder.to_owned(),
        };
        files::make_folder(folder)?;
        files::replace_unsynced(&folder.join(ROOT), root.as_bytes())?;
        place.revoke(&[])?;
        Ok(place)
    }

    /// Only the request's key is used, so nothing else in it can reach the certificate.
    pub fn issue(&self, request: &Request, seconds: i64) -> Result<String> {
        ensure!(now() < self.expires, "this place's certificate authority has expired: run `bifrost apply`");
        let mut params = CertificateParams::new([request.name().to_owned()])?;
        let mut serial = random::<16>()?;
        serial[0] = serial[0] & 0x7f | 0x40;
        params.serial_number = Some(SerialNumber::from_slice(&serial));
        params.distinguished_name = DistinguishedName::new();
        (params.not_before, params.not_after) =
            (at(now() - BACKDATED)?, at(self.expires.min(now() + seconds))?);
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key =
            SubjectPublicKeyInfo::from_der(request.key()).context("that kind of key is not supported")?;
        Ok(params.signed_by(&key, &self.issuer)?.pem() + &self.between)
    }

    pub fn revoke(&self, issued: &[Issued]) -> Result<()> {
        let path = self.folder.join("revoked.json");
        let mut all: Revocations = files::read_record(&path).ok().flatten().unwrap_or_default();
        all.serials.extend(issued.iter().map(|issued| (issued.serial.clone(), now(), issued.expires)));
        all.serials.retain(|(.., expires)| *expires + BACKDATED > now());
        all.number = now().unsigned_abs().max(all.number + 1);
        files::write_record(&path, &all, false)?;
        let entry = |(serial, revoked, _): &(Vec<u8>, i64, i64)| {
            Ok(RevokedCertParams {
                serial_number: SerialNumber::from_slice(serial),
                revocation_time: at(*revoked)?,
                reason_code: Some(RevocationReason::CessationOfOperation),
                invalidity_date: None,
            })
        };
        // It is made anew at each revocation, and not by the clock: an idle agent writes nothing.
        let list = CertificateRevocationListParams {
            this_update: at(now() - BACKDATED)?,
            next_update: at(self.expires.max(now()))?,
            crl_number: all.number.into(),
            issuing_distribution_point: None,
            revoked_certs: all.serials.iter().map(entry).collect::<Result<_>>()?,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        Ok(files::replace_unsynced(
            &self.folder.join(REVOKED),
            list.signed_by(&self.issuer)?.pem()?.as_bytes(),
        )?)
    }
}

fn at(seconds: i64) -> Result<OffsetDateTime> {
    Ok(OffsetDateTime::from_unix_timestamp(seconds)?)
}
