//! `[maps]`: the sizes of the BPF maps, which are also the database's limits.

use serde::Deserialize;

use super::error::within;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Sizes {
    #[serde(deserialize_with = "within::<1, 1_048_576, _, _>")]
    pub seen: u32,
    #[serde(deserialize_with = "within::<1, 4_194_304, _, _>")]
    pub lsps: u32,
    #[serde(deserialize_with = "within::<1, 16_777_216, _, _>")]
    pub members: u32,
    #[serde(deserialize_with = "within::<1, 1_048_576, _, _>")]
    pub labels: u32,
    #[serde(deserialize_with = "within::<4096, 1_073_741_824, _, _>")]
    pub ring_bytes: u32,
    #[serde(deserialize_with = "within::<65_536, 4_294_967_295, _, _>")]
    pub database_bytes: u32,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            seen: 1024,
            lsps: 100_000,
            members: 240_000,
            labels: 16_384,
            ring_bytes: 16 << 20,
            database_bytes: 256 << 20,
        }
    }
}
