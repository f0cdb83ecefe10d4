//! `[originate]`: what l2b advertises, and where.

use std::ops::{Range, RangeInclusive};

use serde::Deserialize;
use toml::Spanned;

use super::error::within;
use super::{Config, Invalid};
use crate::model::{Label, LabelRange};
use crate::text::deserialize_from_text;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Originate {
    pub labels: LabelRange,
    /// Without it, the labels forward and are published, and nothing is sent into the IGP.
    #[serde(default = "yes")]
    pub flood: bool,
    #[serde(default)]
    pub fragments: Fragments,
    #[serde(default)]
    pub ipv6_sids: bool,
    #[serde(default)]
    pub set_sid: bool,
    pub send_lldp: Option<bool>,
    /// Seconds for which XDP keeps hiding the fragments after the agent dies.
    #[serde(default = "seconds::<30>", deserialize_with = "within::<2, 3600, _, _>")]
    pub hold_time: u32,
    #[serde(default = "seconds::<1200>", deserialize_with = "within::<10, 65535, _, _>")]
    pub lifetime: u32,
    /// Without it, fragments are no larger than the level is known to carry.
    #[serde(default, deserialize_with = "within::<512, 9000, _, _>")]
    pub lsp_mtu: Option<u32>,
    /// The blocks that the IGP daemon hands out labels from. The default is FRR's SRLB and SRGB.
    #[serde(default = "frr_blocks")]
    pub daemon_labels: Vec<LabelRange>,
}

fn yes() -> bool {
    true
}

fn seconds<const N: u32>() -> u32 {
    N
}

fn frr_blocks() -> Vec<LabelRange> {
    [(15000, 1000), (16000, 8000)]
        .map(|(first, size)| LabelRange { first: Label::from_field(first), size })
        .into()
}

/// The LSP fragment numbers that are l2b's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fragments(pub RangeInclusive<u8>);

impl Default for Fragments {
    fn default() -> Self {
        Self(0xf0..=0xff)
    }
}

impl std::str::FromStr for Fragments {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = |text: &str| match text.trim().to_lowercase().strip_prefix("0x") {
            Some(hex) => u8::from_str_radix(hex, 16).ok(),
            None => text.trim().parse().ok(),
        };
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (number(first), number(last)) {
            (Some(first @ 1..), Some(last)) if first <= last => Ok(Self(first..=last)),
            _ => Err(format!(
                "{text:?} is not a range of fragments above 0: write it as \"0xf0-0xff\""
            )),
        }
    }
}

deserialize_from_text!(Fragments);

impl Originate {
    /// `text` is the whole file.
    pub(super) fn check(table: &Spanned<Self>, config: &Config, text: &str) -> Result<(), Invalid> {
        if config.passive && table.get_ref().flood {
            let why = "[originate] sends LSPs, which passive = true forbids: remove one of them, or set flood = false";
            return Err(Invalid::new(table.span(), why));
        }
        let Self { labels, daemon_labels, .. } = table.get_ref();
        let invalid = |why| Err(Invalid::new(labels_span(text).unwrap_or(table.span()), why));
        if labels.first.is_reserved() {
            return invalid(format!(
                "labels {labels} include the reserved 0 to 15: try \"24000-24999\""
            ));
        }
        let reserved = |block: &LabelRange, others: &str| {
            format!(
                "{block}, which the IGP daemon reserves: choose {others}, or list the daemon's \
                 real blocks in `daemon-labels`"
            )
        };
        if let Some(block) = daemon_labels.iter().find(|block| block.overlaps(*labels)) {
            let why = reserved(block, "others, such as \"24000-24999\"");
            return invalid(format!("labels {labels} overlap {why}"));
        }
        for (port, label) in config.fixed_labels() {
            if let Some(block) = daemon_labels.iter().find(|block| block.contains(label)) {
                let why = format!("label {label} lies in {}", reserved(block, "another"));
                return Err(Invalid::new(port.span(), why));
            }
        }
        Ok(())
    }
}

fn labels_span(text: &str) -> Option<Range<usize>> {
    let file = toml::de::DeTable::parse(text).ok()?.into_inner();
    Some(file.get("originate")?.get_ref().get("labels")?.span())
}
