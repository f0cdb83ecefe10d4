//! Authentication: RFC 2328 Appendix D, RFC 5709 and RFC 7474 for OSPFv2, RFC 7166 for OSPFv3.

use std::net::IpAddr;

use super::packet::Packet;
use crate::wire::Reader;
use crate::wire::digest::{Hash, same};
use crate::wire::key::{Algorithm, Key};

const SIMPLE: u8 = 1;
const CRYPTOGRAPHIC: u8 = 2;
const EXTENDED_SEQUENCE: u8 = 3;
const TRAILER_HMAC: u16 = 1;
const TRAILER_HEADER: usize = 16;
/// IANA's cryptographic protocol IDs, which are appended to the key.
const OSPFV2_ID: &[&[u8]] = &[&[0, 3]];
/// FRR before 9.1 appends its ID in the host's byte order.
const OSPFV3_ID: &[&[u8]] = &[&[0, 1], &[1, 0]];

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuthError {
    #[error("it carries no authentication, and a key is configured for its area")]
    Missing,
    #[error("l2b does not know authentication type {0}")]
    Unknown(u8),
    #[error("its digest is cut short")]
    Short,
    #[error("its password matches no `cleartext` key")]
    Password,
    #[error("no key has its key ID {id} and a digest of {size} octets")]
    NoKey { id: u32, size: usize },
    #[error("its digest does not match key {0}: check the secret")]
    Digest(u32),
}

/// A digest, and how it was made.
pub(super) struct Signature<'a> {
    id: u32,
    covered: &'a [u8],
    digest: &'a [u8],
    /// Where the source address is covered too, the protocol IDs to try.
    protocols: Option<&'static [&'static [u8]]>,
}

/// With no keys, every packet passes.
pub fn verify<'k>(
    packet: &Packet<'_>,
    keys: impl Iterator<Item = &'k Key>,
) -> Result<(), AuthError> {
    let mut keys = keys.peekable();
    if keys.peek().is_none() {
        return Ok(());
    }
    let signature = |id, covered: usize, size: usize, protocols| {
        let (covered, rest) = packet.bytes.split_at_checked(covered)?;
        Some(Signature { id, covered, digest: rest.get(..size)?, protocols })
    };
    let signature = match packet.authentication {
        None => Some(trailer(packet).ok_or(AuthError::Missing)?),
        Some((0, _)) => return Err(AuthError::Missing),
        Some((SIMPLE, password)) => {
            let fits = |key: &Key| same(&padded(key, password.len()), &password);
            let known = keys.any(|key| key.algorithm == Algorithm::Cleartext && fits(key));
            return if known { Ok(()) } else { Err(AuthError::Password) };
        }
        Some((CRYPTOGRAPHIC, [_, _, id, size, ..])) => {
            signature(id.into(), packet.length, size.into(), None)
        }
        // RFC 7474 §2: the length counts the eight-octet sequence number before the digest.
        Some((EXTENDED_SEQUENCE, [_, _, _, size, id @ ..])) => {
            let size = size.saturating_sub(8).into();
            signature(u32::from_be_bytes(id), packet.length + 8, size, Some(OSPFV2_ID))
        }
        Some((other, _)) => return Err(AuthError::Unknown(other)),
    };
    let signature = signature.ok_or(AuthError::Short)?;
    let mut error = AuthError::NoKey { id: signature.id, size: signature.digest.len() };
    for key in keys.filter(|key| key.id == Some(signature.id)) {
        match signature.verifies(key, packet.source) {
            Some(true) => return Ok(()),
            Some(false) => error = AuthError::Digest(signature.id),
            None => {}
        }
    }
    Err(error)
}

/// OSPFv3's authentication trailer (RFC 7166 §4.1).
pub(super) fn trailer<'a>(packet: &Packet<'a>) -> Option<Signature<'a>> {
    let mut reader = Reader(packet.bytes.get(packet.length..)?);
    if packet.has_signalling() {
        let (_, words) = (reader.u16()?, usize::from(reader.u16()?));
        reader.take(words.checked_sub(1)? * 4)?;
    }
    let (kind, length, _, id) = (reader.u16()?, reader.u16()?, reader.u16()?, reader.u16()?);
    reader.take(8)?;
    let covered = packet.bytes.get(..packet.bytes.len() - reader.rest().len())?;
    let digest = reader.take(usize::from(length).checked_sub(TRAILER_HEADER)?)?;
    let protocols = Some(OSPFV3_ID);
    (kind == TRAILER_HMAC).then_some(Signature { id: id.into(), covered, digest, protocols })
}

fn padded(key: &Key, len: usize) -> Vec<u8> {
    let mut secret = key.secret.octets().to_vec();
    secret.resize(len, 0);
    secret
}

impl Signature<'_> {
    /// `None` if the key is of another algorithm.
    fn verifies(&self, key: &Key, source: IpAddr) -> Option<bool> {
        let (secret, size) = (key.secret.octets(), self.digest.len());
        match (key.algorithm, self.protocols) {
            (Algorithm::KeyedMd5, None) if size == Hash::Md5.size() => {
                Some(same(&Hash::Md5.digest(&[self.covered, &padded(key, size)]), self.digest))
            }
            (Algorithm::Hmac(hash), None) if size == hash.size() => {
                Some(hash.verifies(secret, &[self.covered, &hash.apad()], self.digest))
            }
            (Algorithm::Hmac(hash), Some(protocols)) if size == hash.size() => {
                let mut apad = match source {
                    IpAddr::V4(source) => source.octets().to_vec(),
                    IpAddr::V6(source) => source.octets().to_vec(),
                };
                apad.extend(hash.apad());
                apad.truncate(size);
                Some(protocols.iter().any(|protocol| {
                    hash.verifies(&[secret, protocol].concat(), &[self.covered, &apad], self.digest)
                }))
            }
            _ => None,
        }
    }
}
