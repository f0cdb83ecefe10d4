//! Bandwidth as the IGPs carry it: bytes a second, as an IEEE 754 single.

use std::fmt;

/// Holds the bits from the wire, so that an export repeats them exactly.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Bandwidth(u32);

impl Bandwidth {
    /// `None` for a negative, infinite or undefined figure.
    pub fn from_wire(bits: u32) -> Option<Self> {
        let bytes = f32::from_bits(bits);
        (bytes.is_finite() && bytes >= 0.0).then_some(Self(bits))
    }

    pub fn from_bps(bps: u64) -> Self {
        Self(((bps as f64 / 8.0) as f32).to_bits())
    }

    pub fn to_wire(self) -> u32 {
        self.0
    }

    /// Bits a second. A single cannot hold 100G exactly, so a round figure with the same
    /// encoding is taken to be what the sender meant.
    pub fn bps(self) -> u64 {
        let exact = (f64::from(f32::from_bits(self.0)) * 8.0).round() as u64;
        let unit = 10u64.pow(exact.checked_ilog10().unwrap_or(0).saturating_sub(5));
        let round = exact.saturating_add(unit / 2) / unit * unit;
        if Self::from_bps(round) == self { round } else { exact }
    }
}

/// As engineers write it: 10G, 2.5G, 100M.
impl fmt::Display for Bandwidth {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bps = self.bps() as f64;
        let units = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
        let (scale, unit) = units.into_iter().find(|(scale, _)| bps >= *scale).unwrap_or((1.0, ""));
        write!(out, "{}{unit}", (bps / scale * 1000.0).round() / 1000.0)
    }
}

impl serde::Serialize for Bandwidth {
    fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_u64(self.bps())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn port_speeds_survive_the_encoding() {
        let speeds =
            [(0, "0"), (100_000_000, "100M"), (2_500_000_000, "2.5G"), (100_000_000_000, "100G")];
        for (bps, text) in speeds {
            let bandwidth = Bandwidth::from_bps(bps);
            assert_eq!((bandwidth.bps(), bandwidth.to_string().as_str()), (bps, text));
        }
    }

    #[test]
    fn only_real_figures_are_bandwidths() {
        for bytes in [f32::NAN, f32::INFINITY, -1.0] {
            assert_eq!(Bandwidth::from_wire(bytes.to_bits()), None);
        }
        assert_eq!(Bandwidth::from_wire(f32::MAX.to_bits()).unwrap().bps(), u64::MAX);
    }
}
