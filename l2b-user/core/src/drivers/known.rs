//! What the kernel does not tell about a driver, from its source in Linux 6.1 and 6.12.
//! docs/drivers.md shows the same table.

/// When giving a driver a native program interrupts the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resets {
    Never,
    /// When the port gets its first program or loses it.
    OnAttach,
    /// Also when one program replaces another.
    OnSwap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quirks {
    pub resets: Resets,
    /// Whether it redirects frames and sends redirected ones. `None` if nobody has looked.
    pub redirects: Option<bool>,
    /// It has no native XDP above this MTU.
    pub highest_mtu: Option<u32>,
    /// It sends only the first buffer of a redirected frame, though it claims to send all.
    pub truncates: bool,
    /// It sends on the queue that has the CPU's number, and drops the frame if there is none.
    pub needs_a_queue_for_each_cpu: bool,
    /// The private flag, and its value, under which the firmware keeps LLDP frames.
    pub firmware_lldp: Option<(&'static str, bool)>,
    /// The private flag under which a jumbo MTU leaves each frame's first buffer empty.
    pub empty_first_buffer: Option<&'static str>,
}

/// A driver that is not listed is assumed to reset its link whenever it can.
const UNKNOWN: Quirks = Quirks {
    resets: Resets::OnSwap,
    redirects: None,
    highest_mtu: None,
    truncates: false,
    needs_a_queue_for_each_cpu: false,
    firmware_lldp: None,
    empty_first_buffer: None,
};

const NIC: Quirks = Quirks { resets: Resets::OnAttach, redirects: Some(true), ..UNKNOWN };

impl Quirks {
    /// `driver` is the name that `ethtool -i` gives.
    pub fn of(driver: &str) -> Self {
        match driver {
            "veth" | "virtio_net" => Self { resets: Resets::Never, ..NIC },
            "ixgbe" | "vmxnet3" => NIC,
            "ixgbevf" => Self { redirects: Some(false), ..UNKNOWN },
            "igb" => Self { highest_mtu: Some(3046), ..NIC },
            "igc" => Self { resets: Resets::OnSwap, highest_mtu: Some(1500), ..NIC },
            "i40e" => Self {
                needs_a_queue_for_each_cpu: true,
                firmware_lldp: Some(("disable-fw-lldp", false)),
                ..NIC
            },
            "ice" => Self { firmware_lldp: Some(("fw-lldp-agent", true)), ..NIC },
            "mlx5_core" => Self {
                needs_a_queue_for_each_cpu: true,
                empty_first_buffer: Some("rx_striding_rq"),
                ..NIC
            },
            "bnxt_en" => Self { resets: Resets::OnSwap, truncates: true, ..NIC },
            _ => UNKNOWN,
        }
    }

    pub fn has_private_flags(self) -> bool {
        self.firmware_lldp.is_some() || self.empty_first_buffer.is_some()
    }
}
