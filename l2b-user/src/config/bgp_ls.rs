//! `[bgp-ls]`: the BGP-LS speaker and its peers.

use serde::Deserialize;
use toml::Spanned;

use super::Invalid;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct BgpLs {}

impl BgpLs {
    /// Checks the table, and reads any secret files, whose paths are relative to `directory`.
    pub(super) fn complete(
        _table: &mut Spanned<Self>,
        _directory: &std::path::Path,
    ) -> Result<(), Invalid> {
        Ok(())
    }
}
