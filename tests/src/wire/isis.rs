//! IS-IS PDUs (ISO 10589 §9).

use hmac::{Hmac, KeyInit, Mac as _};

use super::{Mac, SystemId, frame};

/// AllISs, where point-to-point PDUs go on Ethernet.
const ALL_ISS: Mac = Mac([0x09, 0x00, 0x2b, 0, 0, 5]);
/// The EtherType for LLC frames too long for a length field.
pub const JUMBO_LLC: u16 = 0x8870;
pub const LLC: [u8; 3] = [0xfe, 0xfe, 0x03];
/// The length of an LSP's header.
pub const LSP_HEADER: usize = 27;

/// A TLV or a sub-TLV.
pub fn tlv(kind: u8, value: &[u8]) -> Vec<u8> {
    assert!(value.len() < 256, "TLV {kind} is too long");
    [&[kind, value.len() as u8], value].concat()
}

/// TLV 137 (RFC 5301).
pub fn hostname(name: &str) -> Vec<u8> {
    tlv(137, name.as_bytes())
}

/// TLV 242 with SR capabilities: one SRGB range (RFC 8667 §3.1).
pub fn srgb(first: u32, size: u32) -> Vec<u8> {
    let range = [&[0xc0], &size.to_be_bytes()[1..], &tlv(1, &first.to_be_bytes()[1..])].concat();
    tlv(242, &[&[192, 0, 2, 1, 0][..], &tlv(2, &range)].concat())
}

/// A PDU in an Ethernet frame, under 802.2 LLC if a length field can describe it.
pub fn framed(source: Mac, pdu: &[u8]) -> Vec<u8> {
    let payload = [&LLC, pdu].concat();
    let field = if payload.len() <= 1500 { payload.len() as u16 } else { JUMBO_LLC };
    frame::ethernet(ALL_ISS, source, field, &payload)
}

/// The PDU of an untagged IS-IS frame, with any padding.
pub fn pdu_of(frame: &[u8]) -> Option<&[u8]> {
    frame.get(14..)?.strip_prefix(&LLC).filter(|pdu| pdu.first() == Some(&0x83))
}

/// The eight octets that start every PDU.
pub fn common_header(length: u8, pdu_type: u8) -> [u8; 8] {
    [0x83, length, 1, 0, pdu_type, 1, 0, 0]
}

fn hello(pdu_type: u8, system: SystemId, rest: &[u8], tlvs: &[u8]) -> Vec<u8> {
    let tlvs = [&tlv(1, &[3, 0x49, 0, 1]), &tlv(129, &[0xcc]), tlvs].concat();
    let length = 19 + rest.len();
    let (both_levels, holding_time) = ([3], 600_u16.to_be_bytes());
    let total = ((length + tlvs.len()) as u16).to_be_bytes();
    let header = common_header(length as u8, pdu_type);
    [&header[..], &both_levels, &system.octets(), &holding_time, &total, rest, &tlvs].concat()
}

/// A point-to-point hello whose adjacency with `neighbor` is up (RFC 5303).
pub fn p2p_hello(system: SystemId, neighbor: SystemId) -> Vec<u8> {
    let circuit = [0, 0, 0, 1];
    let three_way = [&[0][..], &circuit, &neighbor.octets(), &circuit].concat();
    hello(17, system, &[1], &tlv(240, &three_way))
}

/// A level 2 LAN hello that has heard `neighbors`, with the LAN ID `dis`.`pseudonode`.
pub fn lan_hello(system: SystemId, dis: SystemId, pseudonode: u8, neighbors: &[Mac]) -> Vec<u8> {
    let heard: Vec<u8> = neighbors.iter().flat_map(|mac| mac.0).collect();
    hello(16, system, &[&[64][..], &dis.octets(), &[pseudonode]].concat(), &tlv(6, &heard))
}

/// Sets an LSP's checksum (ISO 8473 Annex C), which covers it from the LSP ID on.
pub fn set_checksum(pdu: &mut [u8]) {
    pdu[24..26].fill(0);
    let covered = &pdu[12..];
    let (c0, c1) = covered.iter().fold((0, 0), |(c0, c1), octet| {
        let c0 = (c0 + i64::from(*octet)) % 255;
        (c0, (c1 + c0) % 255)
    });
    let after = covered.len() as i64 - 13;
    let nonzero = |value: i64| (value - 1).rem_euclid(255) as u8 + 1;
    pdu[24] = nonzero(after * c0 - c1);
    pdu[25] = nonzero(c1 - (after + 1) * c0);
}

/// What an LSP is signed with.
#[derive(Clone, Copy, Debug)]
pub enum Key {
    Cleartext(&'static str),
    /// RFC 5304.
    Md5(&'static str),
    /// RFC 5310: SHA-1, -224, -256, -384 or -512 by its number, a key ID and the secret.
    Sha(u16, u16, &'static str),
}

impl Key {
    /// The `[[key]]` table for l2b's configuration.
    pub fn config(self) -> String {
        let (algorithm, secret) = match self {
            Self::Cleartext(secret) => ("\"cleartext\"".to_owned(), secret),
            Self::Md5(secret) => ("\"hmac-md5\"".to_owned(), secret),
            Self::Sha(number, id, secret) => (format!("\"hmac-sha-{number}\"\nid = {id}"), secret),
        };
        format!("[[key]]\nalgorithm = {algorithm}\nsecret = \"{secret}\"\n")
    }

    /// TLV 10 as it stands while the digest is computed.
    fn blank(self) -> Vec<u8> {
        let value = match self {
            Self::Cleartext(secret) => [&[1], secret.as_bytes()].concat(),
            Self::Md5(_) => [&[54][..], &[0; 16]].concat(),
            Self::Sha(_, id, _) => {
                let apad = [0x87, 0x8f, 0xe1, 0xf3].repeat(self.digest(&[]).len() / 4);
                [&[3][..], &id.to_be_bytes(), &apad].concat()
            }
        };
        tlv(10, &value)
    }

    fn digest(self, pdu: &[u8]) -> Vec<u8> {
        macro_rules! hmac {
            ($hash:ty, $secret:expr) => {
                Hmac::<$hash>::new_from_slice($secret.as_bytes())
                    .expect("HMAC takes a key of any length")
                    .chain_update(pdu)
                    .finalize()
                    .into_bytes()
                    .to_vec()
            };
        }
        match self {
            Self::Cleartext(_) => Vec::new(),
            Self::Md5(secret) => hmac!(md5::Md5, secret),
            Self::Sha(1, _, secret) => hmac!(sha1::Sha1, secret),
            Self::Sha(224, _, secret) => hmac!(sha2::Sha224, secret),
            Self::Sha(256, _, secret) => hmac!(sha2::Sha256, secret),
            Self::Sha(384, _, secret) => hmac!(sha2::Sha384, secret),
            Self::Sha(_, _, secret) => hmac!(sha2::Sha512, secret),
        }
    }
}

/// A link state PDU.
#[derive(Clone, Debug)]
pub struct Lsp {
    pub level: u8,
    pub system: SystemId,
    pub pseudonode: u8,
    pub fragment: u8,
    pub sequence: u32,
    pub lifetime: u16,
    /// The octet with the overload bit and the IS type.
    pub flags: u8,
    pub key: Option<Key>,
    pub tlvs: Vec<u8>,
}

impl Lsp {
    /// Fragment 0 at level 2, with no TLVs and 20 minutes to live.
    pub fn new(system: SystemId, sequence: u32) -> Self {
        Self {
            level: 2,
            system,
            pseudonode: 0,
            fragment: 0,
            sequence,
            lifetime: 1200,
            flags: 3,
            key: None,
            tlvs: Vec::new(),
        }
    }

    pub fn level(self, level: u8) -> Self {
        Self { level, ..self }
    }

    pub fn fragment(self, fragment: u8) -> Self {
        Self { fragment, ..self }
    }

    pub fn lifetime(self, lifetime: u16) -> Self {
        Self { lifetime, ..self }
    }

    pub fn signed(self, key: Key) -> Self {
        Self { key: Some(key), ..self }
    }

    /// Appends encoded TLVs.
    pub fn with(mut self, tlvs: impl AsRef<[u8]>) -> Self {
        self.tlvs.extend(tlvs.as_ref());
        self
    }

    /// The purge of this version.
    pub fn purge(&self) -> Self {
        Self { lifetime: 0, tlvs: Vec::new(), ..*self }
    }

    /// The LSP ID, as l2b prints it.
    pub fn id(&self) -> String {
        format!("{}.{:02x}-{:02x}", self.system, self.pseudonode, self.fragment)
    }

    pub fn pdu(&self) -> Vec<u8> {
        let authentication = self.key.map(Key::blank).unwrap_or_default();
        let signed_end = LSP_HEADER + authentication.len();
        // The lifetime and the checksum are zero while the digest is computed (RFC 5304 §2).
        let mut pdu = [
            &common_header(LSP_HEADER as u8, if self.level == 1 { 18 } else { 20 })[..],
            &((signed_end + self.tlvs.len()) as u16).to_be_bytes(),
            &[0, 0],
            &self.system.octets(),
            &[self.pseudonode, self.fragment],
            &self.sequence.to_be_bytes(),
            &[0, 0, self.flags],
            &authentication,
            &self.tlvs,
        ]
        .concat();
        let digest = self.key.map(|key| key.digest(&pdu)).unwrap_or_default();
        pdu[signed_end - digest.len()..signed_end].copy_from_slice(&digest);
        if self.lifetime != 0 {
            pdu[10..12].copy_from_slice(&self.lifetime.to_be_bytes());
            set_checksum(&mut pdu);
        }
        pdu
    }

    /// A frame in which one bit of the header is wrong, so that the checksum fails.
    pub fn corrupt_frame(&self) -> Vec<u8> {
        let mut frame = self.frame(Mac::local(9));
        frame[43] ^= 1;
        frame
    }

    pub fn frame(&self, source: Mac) -> Vec<u8> {
        framed(source, &self.pdu())
    }
}
