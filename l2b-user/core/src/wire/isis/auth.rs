//! Authentication: cleartext (ISO 10589), HMAC-MD5 (RFC 5304) and HMAC-SHA (RFC 5310).

use super::lsp::{CHECKSUM_AT, LIFETIME_AT, Lsp};
use super::pdu::{Kind, Pdu};
use super::tlv;
use crate::wire::digest::{self, Hash};
use crate::wire::key::{Algorithm, Key};

const CLEARTEXT: u8 = 1;
const GENERIC: u8 = 3;
const HMAC_MD5: u8 = 54;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    #[error("it has no TLV 10, and a key is configured for its level")]
    Missing,
    #[error("its TLV 10 (authentication type {0}) verifies under no configured key")]
    Wrong(u8),
    #[error("it is a purge that carries TLV {0} (RFC 5304 §2, RFC 6233 §3)")]
    PurgeWithBody(u8),
}

/// The octets that open TLV 10 under this key, and what follows them while a digest is computed.
fn layout(key: &Key) -> (Vec<u8>, Vec<u8>) {
    match key.algorithm {
        Algorithm::Cleartext | Algorithm::KeyedMd5 => {
            (vec![CLEARTEXT], key.secret.octets().to_vec())
        }
        Algorithm::Hmac(Hash::Md5) => (vec![HMAC_MD5], vec![0; Hash::Md5.size()]),
        Algorithm::Hmac(hash) => {
            let [.., high, low] = key.id.unwrap_or(0).to_be_bytes();
            (vec![GENERIC, high, low], hash.apad())
        }
    }
}

/// The PDU as a digest sees it, given where the digest lies.
fn blanked(pdu: Pdu<'_>, digest_at: usize, filler: &[u8]) -> Vec<u8> {
    let mut copy = pdu.bytes.to_vec();
    copy[digest_at..][..filler.len()].copy_from_slice(filler);
    if let Kind::Lsp(_) = pdu.kind {
        copy[LIFETIME_AT..][..2].fill(0);
        copy[CHECKSUM_AT..][..2].fill(0);
    }
    copy
}

/// Checks a PDU against any of the keys. With no keys, every PDU passes.
pub fn verify<'k>(pdu: Pdu<'_>, keys: impl IntoIterator<Item = &'k Key>) -> Result<(), AuthError> {
    let mut keys = keys.into_iter().peekable();
    if keys.peek().is_none() {
        return Ok(());
    }
    let mut tlvs = pdu.tlvs();
    let (_, value) =
        tlvs.find(|(kind, _)| *kind == tlv::AUTHENTICATION).ok_or(AuthError::Missing)?;
    let end = pdu.bytes.len() - tlvs.0.len();
    let verifies = |key: &Key| {
        let (opening, filler) = layout(key);
        let claimed =
            value.strip_prefix(opening.as_slice()).filter(|claimed| claimed.len() == filler.len());
        claimed.is_some_and(|claimed| match key.algorithm {
            Algorithm::Hmac(hash) => hash.verifies(
                key.secret.octets(),
                &[&blanked(pdu, end - claimed.len(), &filler)],
                claimed,
            ),
            _ => digest::same(claimed, &filler),
        })
    };
    if !keys.any(verifies) {
        return Err(AuthError::Wrong(value.first().copied().unwrap_or(0)));
    }
    match Lsp::parse(pdu) {
        Some(lsp) if lsp.summary.is_purge() => check_purge(pdu),
        _ => Ok(()),
    }
}

/// What a PDU's TLV 10 is worth under the keys at hand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signature {
    Absent,
    Verified,
    /// No key verifies it, or there is no key.
    Unknown,
}

impl Signature {
    pub fn of<'k>(pdu: Pdu<'_>, keys: impl IntoIterator<Item = &'k Key>) -> Self {
        if pdu.tlvs().of_type(tlv::AUTHENTICATION).next().is_none() {
            return Self::Absent;
        }
        let verified = keys.into_iter().any(|key| verify(pdu, [key]).is_ok());
        if verified { Self::Verified } else { Self::Unknown }
    }
}

/// No digest covers the lifetime, so without this rule anyone could turn a signed LSP into a purge.
fn check_purge(pdu: Pdu<'_>) -> Result<(), AuthError> {
    let has_originator = pdu.tlvs().of_type(tlv::PURGE_ORIGINATOR).next().is_some();
    // The Purge column of IANA's TLV registry, and the codes that it lists.
    let allowed = |kind| {
        matches!(
            kind,
            tlv::INSTANCE | tlv::AUTHENTICATION | tlv::PURGE_ORIGINATOR | 15 | tlv::HOSTNAME
        )
    };
    let registered = |kind| {
        matches!(kind, 1..=25 | 27 | 28 | 42 | 66 | 126..=135 | 137..=145 | 147..=150 | 161 | 176 | 177 | 211
            | 222 | 223 | 229 | 232 | 233 | 235..=238 | 240 | 242 | 243 | 251)
    };
    let stray =
        pdu.tlvs().find(|(kind, _)| !allowed(*kind) && (registered(*kind) || !has_originator));
    stray.map_or(Ok(()), |(kind, _)| Err(AuthError::PurgeWithBody(kind)))
}

/// Octets that [`seal`] adds to a PDU.
pub fn overhead(key: Option<&Key>) -> usize {
    key.map(layout).map_or(0, |(opening, filler)| 2 + opening.len() + filler.len())
}

/// Completes a PDU that l2b built: signs it if there is a key, and fills an LSP's checksum.
pub fn seal(mut bytes: Vec<u8>, key: Option<&Key>) -> Vec<u8> {
    let Some(kind) = Kind::of(&bytes) else {
        return bytes;
    };
    if let Some(key) = key {
        let (opening, filler) = layout(key);
        let mut signature = Vec::new();
        tlv::emit(&mut signature, tlv::AUTHENTICATION, &[opening, filler.clone()].concat());
        let digest_at = kind.header_len() + signature.len() - filler.len();
        bytes.splice(kind.header_len()..kind.header_len(), signature);
        kind.set_length(&mut bytes);
        if let Algorithm::Hmac(hash) = key.algorithm {
            let text = blanked(Pdu { kind, bytes: &bytes }, digest_at, &filler);
            let digest = match hash {
                Hash::Md5 => hash.hmac(key.secret.octets(), &[&text]),
                _ => hash.routing_hmac(key.secret.octets(), &[&text]),
            };
            bytes[digest_at..][..digest.len()].copy_from_slice(&digest);
        }
    }
    if let Kind::Lsp(_) = kind {
        Lsp::fill_checksum(&mut bytes);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Level, LspId};
    use crate::wire::isis::lsp::Summary;
    use crate::wire::key::Protocol;

    fn keys(secret: &str) -> Vec<Key> {
        let hashes =
            [Hash::Md5, Hash::Sha1, Hash::Sha224, Hash::Sha256, Hash::Sha384, Hash::Sha512];
        let algorithms = [Algorithm::Cleartext].into_iter().chain(hashes.map(Algorithm::Hmac));
        let key = |(algorithm, id)| {
            let secret = secret.to_owned().into();
            Key { algorithm, id, secret, protocol: Protocol::Isis, level: None, area: None }
        };
        algorithms
            .zip([None, None, Some(1), Some(224), Some(256), Some(384), Some(512)])
            .map(key)
            .collect()
    }

    fn lsp(lifetime: u16, tlvs: &[u8], key: Option<&Key>) -> Vec<u8> {
        let summary =
            Summary { lifetime, id: LspId::from_octets([1; 8]), sequence: 1, checksum: 0 };
        seal(Lsp::emit(Level::Two, &summary, 3, tlvs), key)
    }

    fn check(bytes: &[u8], keys: &[Key]) -> Result<(), AuthError> {
        verify(Pdu::parse(bytes).unwrap(), keys)
    }

    #[test]
    fn each_algorithm_verifies_among_several_keys_and_under_no_other_secret() {
        let secret = "longer than a SHA-256 digest, shorter than its block";
        for key in keys(secret) {
            let mut bytes = lsp(1200, &[137, 1, b'r'], Some(&key));
            assert_eq!(bytes.len(), 30 + overhead(Some(&key)));
            Lsp::set_lifetime(&mut bytes, 7);
            assert!(Lsp::parse(Pdu::parse(&bytes).unwrap()).unwrap().checksum_holds());
            assert_eq!(check(&bytes, &keys(secret)), Ok(()));
            assert!(matches!(check(&bytes, &keys("other")), Err(AuthError::Wrong(_))));
        }
        assert_eq!(check(&lsp(1200, &[], None), &keys(secret)), Err(AuthError::Missing));
    }

    #[test]
    fn a_signed_lsp_cannot_be_replayed_as_a_purge() {
        let keys = keys("secret");
        assert_eq!(
            check(&lsp(0, &[25, 0], Some(&keys[1])), &keys),
            Err(AuthError::PurgeWithBody(25))
        );
        assert_eq!(
            check(&lsp(0, &[99, 0], Some(&keys[1])), &keys),
            Err(AuthError::PurgeWithBody(99))
        );
        assert_eq!(check(&lsp(0, &[13, 0, 99, 0, 137, 0], Some(&keys[1])), &keys), Ok(()));
    }
}
