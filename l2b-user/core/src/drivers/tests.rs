use std::time::Duration;

use super::*;
use crate::config::XdpMode::{Auto, Generic, Native};

const EVERYTHING: Features = Features {
    redirects: true,
    receives_multi_buffer: true,
    sends: true,
    sends_multi_buffer: true,
};
const NATIVE: Held = Held { native: true, is_current: true, refused_at: None };
const GENERIC: Held = Held { native: false, ..NATIVE };

/// On a kernel without feature bits.
fn old(name: &str) -> Driver {
    Driver { name: name.into(), has_native: Some(name != "e1000e"), cpus: 8, ..Driver::default() }
}

fn new(name: &str, features: Features) -> Driver {
    Driver { features: Some(features), ..old(name) }
}

fn with_flag(name: &str, flag: &str, value: bool) -> Driver {
    Driver { private_flags: [(flag.to_owned(), value)].into(), ..new(name, EVERYTHING) }
}

#[test]
fn xdp_redirects_only_what_the_member_is_known_to_send() {
    let queues = |name, queues| Driver { queues: Some(queues), ..new(name, EVERYTHING) };
    for (driver, reach) in [
        (new("igb", EVERYTHING), Reach::Every),
        (new("other", EVERYTHING), Reach::Every),
        (new("veth", Features { sends: false, ..EVERYTHING }), Reach::None),
        (new("vmxnet3", Features { sends_multi_buffer: false, ..EVERYTHING }), Reach::SingleBuffer),
        (new("bnxt_en", EVERYTHING), Reach::SingleBuffer),
        (queues("mlx5_core", 7), Reach::None),
        (queues("i40e", 7), Reach::None),
        (queues("i40e", 8), Reach::Every),
        (queues("ice", 7), Reach::Every),
        (old("igb"), Reach::Every),
        (old("ixgbevf"), Reach::None),
        (old("other"), Reach::None),
    ] {
        assert_eq!(Limit::reach(driver.limit(None)), reach, "{driver:?}");
        assert_eq!(Limit::reach(driver.limit(Some(6))), Reach::None, "{driver:?}");
    }
}

#[test]
fn xdp_redirects_only_from_a_driver_that_is_known_to_do_it() {
    let without = new("igb", Features { redirects: false, ..EVERYTHING });
    let drivers = [old("igb"), new("other", EVERYTHING), old("other"), old("ixgbevf"), without];
    assert_eq!(drivers.each_ref().map(Driver::redirects), [true, true, false, false, false]);
    assert!(drivers.iter().all(|it| it.slow_ingress("eth0", 9000).is_none() == it.redirects()));
}

#[test]
fn each_caveat_comes_with_its_remedy_and_only_where_it_applies() {
    let remedy = |caveat: Option<Caveat>| caveat.map(|it| it.remedy).unwrap_or_default();
    let mlx5 = with_flag("mlx5_core", "rx_striding_rq", true);
    assert!(remedy(mlx5.slow_ingress("eth0", 9000)).contains("eth0 rx_striding_rq off"));
    assert_eq!(mlx5.slow_ingress("eth0", 1500), None);
    assert_eq!(with_flag("mlx5_core", "rx_striding_rq", false).slow_ingress("eth0", 9000), None);
    assert!(
        remedy(mlx5.slow_egress("eth0", 1500, Limit::FewQueues(4))).contains("eth0 combined 8")
    );
    assert!(mlx5.slow_egress("eth0", 9000, Limit::SingleBuffer).is_some());
    assert_eq!(mlx5.slow_egress("eth0", 1500, Limit::SingleBuffer), None);

    for (name, flag, swallows, cure) in
        [("i40e", "disable-fw-lldp", false, "on"), ("ice", "fw-lldp-agent", true, "off")]
    {
        let caveat = with_flag(name, flag, swallows).firmware_lldp("eth0");
        assert!(remedy(caveat).contains(&format!("eth0 {flag} {cure}`")));
        assert_eq!(with_flag(name, flag, !swallows).firmware_lldp("eth0"), None);
    }
}

#[test]
fn a_failure_to_attach_names_its_likely_cause() {
    let lro = Driver { lro: true, ..new("mlx5_core", EVERYTHING) };
    for (driver, error, mtu, words) in [
        (old("virtio_net"), libc::EINVAL, 9000, "MTU of 9000"),
        (lro, libc::EINVAL, 9000, "LRO"),
        (old("ice"), libc::ENOMEM, 1500, "queues"),
        (old("other"), libc::EIO, 1500, "dmesg"),
    ] {
        let text = driver.explain(error, mtu);
        assert!(text.contains(words) && text.contains(&*driver.name), "{text}");
    }
}

#[test]
fn native_mode_is_tried_only_where_it_can_succeed() {
    let step = |wanted, held, name, mtu| Step::choose(wanted, held, &old(name), mtu, false);
    assert_eq!(step(Auto, None, "igb", 3046), Step::NativeOrElseGeneric);
    assert_eq!(step(Auto, None, "igb", 3047), Step::Generic);
    assert_eq!(step(Auto, Some(GENERIC), "e1000e", 1500), Step::Swap);
    assert_eq!(step(Auto, Some(NATIVE), "igb", 1500), Step::Swap);
    assert_eq!(step(Generic, Some(NATIVE), "igb", 1500), Step::Generic);
    assert_eq!(step(Native, Some(GENERIC), "igb", 1500), Step::Native);
    assert!(
        matches!(step(Native, None, "e1000e", 1500), Step::Refuse(why) if why.contains("e1000e"))
    );
}

#[test]
fn a_port_that_fell_back_tries_again_at_a_lower_mtu_or_on_request() {
    let held = Some(Held { refused_at: Some(9000), ..GENERIC });
    let step = |name, mtu, retry| Step::choose(Auto, held, &old(name), mtu, retry);
    assert_eq!(step("virtio_net", 9000, false), Step::Swap);
    assert_eq!(step("virtio_net", 9000, true), Step::NativeOrElseGeneric);
    assert_eq!(step("virtio_net", 3000, false), Step::NativeOrElseGeneric);
    assert_eq!(step("igb", 4000, true), Step::Swap);
}

#[test]
fn only_some_steps_reset_a_link() {
    let outdated = Some(Held { is_current: false, ..NATIVE });
    for (step, held, name, resets) in [
        (Step::Native, None, "igb", true),
        (Step::NativeOrElseGeneric, None, "other", true),
        (Step::Native, None, "veth", false),
        (Step::Generic, None, "igb", false),
        (Step::Generic, Some(NATIVE), "igb", true),
        (Step::Swap, outdated, "igb", false),
        (Step::Swap, outdated, "bnxt_en", true),
        (Step::Swap, Some(NATIVE), "bnxt_en", false),
    ] {
        assert_eq!(step.resets(held, &old(name)), resets, "{step:?} on {name}");
    }
    assert!(Step::Generic.resets(None, &Driver { lro: true, ..old("ixgbe") }));
    assert!(NATIVE.resets_on_detach(&old("igb")) && !GENERIC.resets_on_detach(&old("igb")));
}

fn port(ifindex: u32, up: bool) -> Standing {
    Standing { ifindex, bond: Some(9), up }
}

#[test]
fn the_next_member_waits_until_the_last_has_been_back_for_a_while() {
    let mut turns = Turns::default();
    turns.reset(port(1, true), Duration::ZERO);
    assert!(turns.allows(port(2, false)) && turns.allows(Standing { bond: None, ..port(3, true) }));
    // At first the kernel has yet to tell of the reset, and then the link flaps once more.
    for (ms, up) in
        [(200, true), (1000, false), (3000, true), (4000, false), (4200, true), (5600, true)]
    {
        assert!(!turns.observe(Duration::from_millis(ms), |ifindex| Some(port(ifindex, up))));
        assert!(!turns.allows(port(2, true)) && turns.is_recovering(1), "at {ms} ms");
    }
    assert!(turns.observe(Duration::from_millis(5700), |ifindex| Some(port(ifindex, true))));
    assert!(turns.allows(port(2, true)) && turns.is_idle());
}

#[test]
fn a_member_that_was_down_or_stays_away_holds_nobody_up() {
    let mut turns = Turns::default();
    turns.reset(port(1, false), Duration::ZERO);
    assert!(turns.is_idle());
    turns.resume(port(1, false), Duration::ZERO);
    assert!(!turns.allows(port(2, true)));
    assert!(turns.observe(Duration::ZERO, |_| None));
    turns.reset(port(1, true), Duration::ZERO);
    assert!(turns.observe(Turns::PATIENCE, |ifindex| Some(port(ifindex, false))));
}
