//! The keyed digests that IS-IS and OSPF authentication share.

use hmac::{Hmac, KeyInit, Mac};
use sha2::Digest;
use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hash {
    Md5,
    Sha1,
    Sha224,
    Sha256,
    Sha384,
    Sha512,
}

macro_rules! with_hash {
    ($hash:expr, $name:ident => $body:expr) => {
        match $hash {
            Hash::Md5 => {
                type $name = md5::Md5;
                $body
            }
            Hash::Sha1 => {
                type $name = sha1::Sha1;
                $body
            }
            Hash::Sha224 => {
                type $name = sha2::Sha224;
                $body
            }
            Hash::Sha256 => {
                type $name = sha2::Sha256;
                $body
            }
            Hash::Sha384 => {
                type $name = sha2::Sha384;
                $body
            }
            Hash::Sha512 => {
                type $name = sha2::Sha512;
                $body
            }
        }
    };
}

impl Hash {
    pub fn size(self) -> usize {
        with_hash!(self, H => <H as Digest>::output_size())
    }

    pub fn digest(self, parts: &[&[u8]]) -> Vec<u8> {
        with_hash!(self, H => parts.iter().fold(H::new(), Digest::chain_update).finalize().to_vec())
    }

    pub fn hmac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        with_hash!(self, H => {
            // HMAC takes a key of any length.
            let Ok(mac) = Hmac::<H>::new_from_slice(key) else { return vec![0; self.size()] };
            parts.iter().fold(mac, Mac::chain_update).finalize().into_bytes().to_vec()
        })
    }

    /// HMAC as RFC 5310 §3.3 and RFC 5709 §3.3 define it: a key longer than the digest is hashed first.
    pub fn routing_hmac(self, key: &[u8], parts: &[&[u8]]) -> Vec<u8> {
        if key.len() > self.size() {
            self.hmac(&self.digest(&[key]), parts)
        } else {
            self.hmac(key, parts)
        }
    }

    /// Checks a [`Self::routing_hmac`]. Many routers use RFC 2104's plain HMAC, which differs for
    /// long keys, so that is accepted too.
    pub fn verifies(self, key: &[u8], parts: &[&[u8]], claimed: &[u8]) -> bool {
        same(&self.hmac(key, parts), claimed)
            || (key.len() > self.size() && same(&self.routing_hmac(key, parts), claimed))
    }

    /// What stands in the digest's place while it is computed.
    pub fn apad(self) -> Vec<u8> {
        0x878f_e1f3_u32.to_be_bytes().repeat(self.size() / 4)
    }
}

/// Compares in constant time.
pub fn same(a: &[u8], b: &[u8]) -> bool {
    a.ct_eq(b).into()
}
