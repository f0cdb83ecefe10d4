//! The lab's own wiring: every other test relies on it.

use anyhow::Result;
use l2b_lab::Rig;
use l2b_lab::wire::frame::{self, DOT1AD, DOT1Q};

#[test]
fn a_capture_gives_the_frame_as_it_was_on_the_wire() -> Result<()> {
    let rig = Rig::new(2)?;
    let plain = rig.labelled(&[16], 64, &frame::ipv4(1, 64, 64));
    let sent = frame::tagged(DOT1AD, 5, &frame::tagged(DOT1Q, 10, &plain));
    rig.router.socket("m2")?.send(&sent)?;
    assert_eq!(rig.wires.receive(frame::is_probe)?, ("m2", sent));
    rig.expect_passed(16)
}
