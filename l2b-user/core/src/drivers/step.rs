//! What to do to a port's XDP hook, and whether that interrupts its link.

use super::Driver;
use super::known::Resets;
use crate::config::XdpMode;

/// The program of l2b's that a port has already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Held {
    pub native: bool,
    /// It is this agent's program, and not an earlier one.
    pub is_current: bool,
    /// The MTU at which the driver refused native mode, if that is why the port is generic.
    pub refused_at: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// The port keeps its mode, and gets this agent's program unless it has that.
    Swap,
    Generic,
    Native,
    NativeOrElseGeneric,
    /// Native mode is demanded and sure to fail, for this reason. The port is not touched.
    Refuse(String),
}

impl Step {
    /// A port that fell back tries native mode again once its MTU is lower, or if `retry`.
    /// Otherwise it does not, because each attempt leaves it without a program for a moment.
    pub fn choose(
        wanted: XdpMode,
        held: Option<Held>,
        driver: &Driver,
        mtu: u32,
        retry: bool,
    ) -> Self {
        let stays_refused = |held: Held| !retry && held.refused_at.is_some_and(|at| mtu >= at);
        match (wanted, held, driver.rules_out_native(mtu)) {
            (XdpMode::Generic, Some(Held { native: false, .. }), _) => Self::Swap,
            (XdpMode::Generic, ..) => Self::Generic,
            (_, Some(Held { native: true, .. }), _) => Self::Swap,
            (XdpMode::Native, _, why) => why.map_or(Self::Native, Self::Refuse),
            (XdpMode::Auto, Some(held), why) if why.is_some() || stays_refused(held) => Self::Swap,
            (XdpMode::Auto, _, Some(_)) => Self::Generic,
            (XdpMode::Auto, _, None) => Self::NativeOrElseGeneric,
        }
    }

    pub fn resets(&self, held: Option<Held>, driver: &Driver) -> bool {
        let resets = driver.quirks().resets;
        let native = held.filter(|held| held.native);
        match self {
            Self::Refuse(_) => false,
            Self::Swap => resets == Resets::OnSwap && native.is_some_and(|held| !held.is_current),
            // The kernel turns LRO off for generic mode, and a driver may reset the NIC for that.
            Self::Generic => resets != Resets::Never && (native.is_some() || driver.lro),
            Self::Native | Self::NativeOrElseGeneric => resets != Resets::Never,
        }
    }
}

impl Held {
    pub fn resets_on_detach(self, driver: &Driver) -> bool {
        self.native && driver.quirks().resets != Resets::Never
    }
}
