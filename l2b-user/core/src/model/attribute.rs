//! Traffic engineering attributes of a link or a member.

use std::mem::discriminant;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::{Bandwidth, RouterId};

/// A figure from RFC 8570, with its A (anomalous) bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Measured {
    pub value: u32,
    pub anomalous: bool,
}

impl Measured {
    pub const MAX: u32 = 0xff_ffff;

    pub fn from_wire(word: u32) -> Self {
        Self { value: word & Self::MAX, anomalous: word >> 31 == 1 }
    }

    /// A loss, or the highest that RFC 8570 §4.4 can express.
    pub fn loss(percent: f64, anomalous: bool) -> Self {
        Self { value: ((percent * 1e6 / 3.0).round() as u32).min(Self::MAX - 1), anomalous }
    }

    /// For a loss.
    pub fn percent(self) -> f64 {
        f64::from(self.value) * 3.0 / 1e6
    }

    pub fn to_wire(self) -> u32 {
        self.value & Self::MAX | u32::from(self.anomalous) << 31
    }
}

/// Application-specific link attributes (RFC 9479, RFC 9492).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Applications {
    /// IS-IS's L flag: these applications use the attributes outside.
    pub legacy: bool,
    /// Bit masks as on the wire. Both empty means every application.
    pub standard: Vec<u8>,
    pub user_defined: Vec<u8>,
    pub attributes: Attributes,
}

impl Applications {
    /// In the first octet of `standard`.
    pub const RSVP_TE: u8 = 0x80;
    pub const SR_POLICY: u8 = 0x40;
}

/// An SRv6 End.X SID (RFC 9352 §8, RFC 9513 §9).
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct EndXSid {
    pub sid: Ipv6Addr,
    pub behavior: u16,
    /// B is 0x80, S 0x40 and P 0x20.
    pub flags: u8,
    pub algorithm: u8,
    pub weight: u8,
    pub lan_neighbor: Option<RouterId>,
    /// Bits in the locator block, locator node, function and argument.
    pub structure: Option<[u8; 4]>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Attribute {
    AdminGroup(u32),
    ExtendedAdminGroup(Box<[u32]>),
    LinkIds {
        local: u32,
        remote: u32,
    },
    Ipv4Address(Ipv4Addr),
    Ipv4Neighbor(Ipv4Addr),
    Ipv6Address(Ipv6Addr),
    Ipv6Neighbor(Ipv6Addr),
    MaxBandwidth(Bandwidth),
    MaxReservableBandwidth(Bandwidth),
    UnreservedBandwidth(Box<[Bandwidth; 8]>),
    ResidualBandwidth(Bandwidth),
    AvailableBandwidth(Bandwidth),
    UtilizedBandwidth(Bandwidth),
    TeMetric(u32),
    /// RFC 5029's link attribute bits, or the first word of OSPF's.
    LinkFlags(u32),
    /// In microseconds.
    Delay(Measured),
    DelayRange {
        min: Measured,
        max: u32,
    },
    DelayVariation(u32),
    /// In units of 0.000003%.
    Loss(Measured),
    Srlgs(Box<[u32]>),
    Msd {
        kind: u8,
        depth: u8,
    },
    Applications(Box<Applications>),
    EndX(Box<EndXSid>),
    /// A sub-TLV that l2b does not decode, under its protocol's own type code.
    Other {
        kind: u16,
        value: Box<[u8]>,
        multi_part: bool,
    },
}

impl Attribute {
    /// Whether a link can have only one of the two.
    fn conflicts_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Msd { kind, .. }, Self::Msd { kind: other, .. }) => kind == other,
            (Self::Other { kind, multi_part: false, .. }, Self::Other { kind: other, .. }) => {
                kind == other
            }
            (Self::Applications(_) | Self::EndX(_) | Self::Other { .. }, _) => self == other,
            _ => discriminant(self) == discriminant(other),
        }
    }
}

/// A set of attributes, cheap to clone because the members of a descriptor share theirs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Attributes(Option<Arc<[Attribute]>>);

/// The value of the attribute that matches a pattern.
macro_rules! getter {
    ($($name:ident -> $kind:ty: $pattern:pat => $value:expr;)*) => {$(
        pub fn $name(&self) -> Option<$kind> {
            self.iter().find_map(|attribute| match attribute {
                $pattern => Some($value),
                _ => None,
            })
        }
    )*};
}

impl Attributes {
    /// Bounds the work of merging. A TLV 25 descriptor has room for half as many.
    const MAX: usize = 256;

    /// The set of these. It shares the memory of `earlier` if that is the same, as it mostly is.
    pub fn sharing(attributes: &[Attribute], earlier: Option<&Self>) -> Self {
        match earlier.filter(|earlier| earlier.iter().as_slice() == attributes) {
            Some(earlier) => earlier.clone(),
            None => attributes.iter().cloned().collect(),
        }
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Attribute> {
        self.0.as_deref().unwrap_or_default().iter()
    }

    /// Adds those of `later` that conflict with none here.
    pub fn merge(&mut self, later: &Self) {
        if self.0.is_none() {
            self.clone_from(later);
        } else if later.0.is_some() && self != later {
            *self = self.iter().chain(later.iter()).cloned().collect();
        }
    }

    getter! {
        max_bandwidth -> Bandwidth: Attribute::MaxBandwidth(value) => *value;
        admin_group -> u32: Attribute::AdminGroup(value) => *value;
        te_metric -> u32: Attribute::TeMetric(value) => *value;
        delay_us -> u32: Attribute::Delay(delay) => delay.value;
        delay -> Measured: Attribute::Delay(delay) => *delay;
        available_bandwidth -> Bandwidth: Attribute::AvailableBandwidth(value) => *value;
        loss -> Measured: Attribute::Loss(loss) => *loss;
        link_flags -> u32: Attribute::LinkFlags(value) => *value;
        link_ids -> (u32, u32): Attribute::LinkIds { local, remote } => (*local, *remote);
        ipv4_address -> Ipv4Addr: Attribute::Ipv4Address(value) => *value;
        ipv4_neighbor -> Ipv4Addr: Attribute::Ipv4Neighbor(value) => *value;
        ipv6_address -> Ipv6Addr: Attribute::Ipv6Address(value) => *value;
        ipv6_neighbor -> Ipv6Addr: Attribute::Ipv6Neighbor(value) => *value;
    }

    pub fn applications(&self) -> impl Iterator<Item = &Applications> + Clone {
        self.iter().filter_map(|attribute| match attribute {
            Attribute::Applications(asla) => Some(&**asla),
            _ => None,
        })
    }

    /// Applications that give different maximum bandwidths void them all (RFC 9479 §4.2.1).
    pub fn bandwidth_is_disputed(&self) -> bool {
        let mut figures = self.applications().filter_map(|asla| asla.attributes.max_bandwidth());
        figures.next().is_some_and(|first| figures.any(|other| other != first))
    }

    /// Whether the link is in the admin group with this bit number (RFC 7308 §2.3.1).
    pub fn in_group(&self, bit: u32) -> bool {
        let extended = self.iter().find_map(|attribute| match attribute {
            Attribute::ExtendedAdminGroup(words) => words.get(bit as usize / 32).copied(),
            _ => None,
        });
        let word = self.admin_group().filter(|_| bit < 32).or(extended);
        word.is_some_and(|word| word >> (bit % 32) & 1 == 1)
    }
}

/// Of two attributes that conflict, the first is kept.
impl FromIterator<Attribute> for Attributes {
    fn from_iter<I: IntoIterator<Item = Attribute>>(attributes: I) -> Self {
        let mut kept = smallvec::SmallVec::<[Attribute; 8]>::new();
        for attribute in attributes {
            if kept.len() < Self::MAX && !kept.iter().any(|first| first.conflicts_with(&attribute))
            {
                kept.push(attribute);
            }
        }
        Self((!kept.is_empty()).then(|| kept.as_slice().into()))
    }
}
