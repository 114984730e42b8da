//! The site's certificate authority, which narrows at each step down the containment tree.
//!
//! Every key is derived from the root key, so the operator keeps nothing else. An agent gets only the last
//! of its chain, which can make no further authority, and no certificate for the places of its children.

use anyhow::{Result, anyhow};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair as _};
use bifrost_topology::Slice;
use bifrost_topology::services::Authority;
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints, date_time_ymd,
};
use sha2::{Digest, Sha256};

use bifrost_host::digest;

/// RFC 5915: what stands before and after a P-256 scalar.
const BARE: [&[u8]; 2] =
    [b"\x30\x31\x02\x01\x01\x04\x20", b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"];
/// PKCS #8: what stands before that scalar, and between it and its public point.
const WHOLE: [&[u8]; 2] = [
    b"\x30\x81\x87\x02\x01\x00\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\
      \x04\x6d\x30\x6b\x02\x01\x01\x04\x20",
    b"\xa1\x44\x03\x42\x00",
];
/// The years of what the operator alone holds.
const LASTING: [i32; 2] = [2020, 2100];

/// The authority of a whole site.
pub struct SiteAuthority {
    secret: [u8; 32],
    domain: String,
}

impl SiteAuthority {
    /// The authority for `domain` that follows from a root key's secret.
    pub fn new(secret: [u8; 32], domain: &str) -> Self {
        Self { secret, domain: domain.to_owned() }
    }

    /// Whether an agent has a service that its site must certify.
    pub fn is_needed(slice: &Slice) -> bool {
        slice.services.values().any(|service| service.is_certified() && service.certificates.acme.is_none())
    }

    /// The certificate for clients to trust, in PEM.
    pub fn root(&self) -> Result<String> {
        let (params, key) = self.level("site", &self.domain, LASTING)?;
        Ok(params.self_signed(&key)?.pem())
    }

    /// An agent's authority, from the start of `year` to the end of the next.
    pub fn delegate(&self, slice: &Slice, year: i16) -> Result<Authority> {
        self.chain(slice, [year.into(), i32::from(year) + 2])
    }

    pub(crate) fn delegate_for_good(&self, slice: &Slice) -> Result<Authority> {
        self.chain(&Slice { ancestors: Vec::new(), ..slice.clone() }, LASTING)
    }

    fn chain(&self, slice: &Slice, years: [i32; 2]) -> Result<Authority> {
        let (root, key) = self.level("site", &self.domain, LASTING)?;
        let (mut chain, mut issuer) = (vec![self.root()?], Issuer::new(root, key));
        for above in slice.ancestors.iter().rev() {
            let (mut params, key) = self.level("place", &above.name, LASTING)?;
            params.use_authority_key_identifier_extension = true;
            chain.push(params.signed_by(&key, &issuer)?.pem());
            issuer = Issuer::new(params, key);
        }
        let (mut params, key) = self.level("agent", &slice.name, years)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.use_authority_key_identifier_extension = true;
        if let Some(constraints) = &mut params.name_constraints {
            let children = slice.children.iter().map(|child| GeneralSubtree::DnsName(child.name.clone()));
            constraints.excluded_subtrees.extend(children);
        }
        chain.push(params.signed_by(&key, &issuer)?.pem());
        chain.reverse();
        Ok(Authority { key: key.serialize_pem(), chain, expires: params.not_after.unix_timestamp() })
    }

    fn level(&self, role: &str, name: &str, [from, until]: [i32; 2]) -> Result<(CertificateParams, KeyPair)> {
        let purpose = format!("bifrost authority 1 {role} {from} {name}");
        let mut params = CertificateParams::default();
        (params.not_before, params.not_after) = (date_time_ymd(from - 1, 12, 31), date_time_ymd(until, 1, 1));
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationalUnitName, digest(&purpose));
        params.distinguished_name.push(DnType::CommonName, format!("Bifrost {role} {name:.48}"));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let every_address = [CidrSubnet::from_v4_prefix([0; 4], 0), CidrSubnet::from_v6_prefix([0; 16], 0)];
        params.name_constraints = Some(NameConstraints {
            permitted_subtrees: vec![GeneralSubtree::DnsName(name.to_owned())],
            excluded_subtrees: every_address.map(GeneralSubtree::IpAddress).into(),
        });
        Ok((params, self.key(&purpose)?))
    }

    /// P-256, since browsers take no Ed25519 certificate. rcgen needs the public point, and cannot work it out.
    fn key(&self, purpose: &str) -> Result<KeyPair> {
        // One hash in four thousand million is too large for a scalar.
        let derive = |attempt: u8| {
            let hash =
                Sha256::new().chain_update(purpose).chain_update([0, attempt]).chain_update(self.secret);
            let scalar = &hash.finalize()[..];
            let bare = [BARE[0], scalar, BARE[1]].concat();
            let pair = EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_ASN1_SIGNING, &bare).ok()?;
            Some([WHOLE[0], scalar, WHOLE[1], pair.public_key().as_ref()].concat())
        };
        Ok(KeyPair::try_from((0..4).find_map(derive).ok_or_else(|| anyhow!("cannot derive a key"))?)?)
    }
}
