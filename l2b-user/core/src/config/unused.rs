//! Keys that are valid, and have no effect without another one.

use std::ops::Range;

use super::{Bundle, Config, Invalid, MEMBER_DOWN_HOLD, OnMemberDown};
use crate::problem::{Code, Problem};

impl Config {
    /// One problem for each table that has such keys. The configuration runs all the same.
    pub fn unused_settings(&self) -> Vec<Problem> {
        let mut unused = Vec::new();
        if let Some(hold) = &self.member_down_hold
            && *hold.get_ref() != MEMBER_DOWN_HOLD
            && self.on_member_down != OnMemberDown::Bundle
        {
            let why = "`member-down-hold` has no effect without on-member-down = \"bundle\": \
                       set that, or remove the key";
            unused.push(Invalid::new(hold.span(), why));
        }
        for bundle in &self.bundles {
            if self.originate.is_none() {
                unused.extend(needing_originate(bundle));
            } else if bundle.lag_indication == Some(true)
                && self.code_points.isis_lag_bit.is_none()
                && self.code_points.ospf_lag_bit.is_none()
            {
                let why = "this bundle's `lag-indication` has no effect without `isis-lag-bit`: \
                           add that to [code-points], or remove the key";
                unused.push(Invalid::new(bundle.name.span(), why));
            }
        }
        let problem = |invalid| Problem::new(Code::UnusedSetting, self.error(invalid).0);
        unused.into_iter().map(problem).collect()
    }
}

/// `remote-id`, `speed-mbps` and `trust-lacp-ports` are not among these: `show ports` uses them.
fn needing_originate(bundle: &Bundle) -> Option<Invalid> {
    let (mut keys, mut place) = (Vec::new(), None);
    let mut note = |span: Range<usize>, settings: &[(&'static str, bool)]| {
        for (key, _) in settings.iter().filter(|(_, set)| *set) {
            place.get_or_insert(span.clone());
            if !keys.contains(key) {
                keys.push(*key);
            }
        }
    };
    note(
        bundle.name.span(),
        &[
            ("lag-indication", bundle.lag_indication == Some(true)),
            ("admin-group", bundle.admin_group.is_some()),
            ("te-metric", bundle.te_metric.is_some()),
            ("delay-us", bundle.delay_us.is_some()),
        ],
    );
    for member in &bundle.members {
        note(
            member.port.span(),
            &[
                ("label", member.label.is_some()),
                ("ipv6-label", member.ipv6_label.is_some()),
                ("admin-group", member.admin_group.is_some()),
                ("te-metric", member.te_metric.is_some()),
                ("delay-us", member.delay_us.is_some()),
            ],
        );
    }
    let (verb, noun) = if keys.len() == 1 { ("has", "key") } else { ("have", "keys") };
    let (keys, name) = (keys.join("`, `"), bundle.name.as_str());
    let why = format!(
        "`{keys}` in bundle `{name}` {verb} no effect without [originate]: add that table, or \
         remove the {noun}"
    );
    Some(Invalid::new(place?, why))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGINATE: &str = "\n[originate]\nlabels = '24000-24999'\n";

    fn unused(text: &str) -> Vec<String> {
        let problems = Config::parse(text).unwrap().unused_settings();
        problems.into_iter().map(|problem| problem.message).collect()
    }

    #[test]
    fn each_key_that_needs_originate_is_named_with_its_line() {
        let of_bundle = ["admin-group", "te-metric", "delay-us"];
        let bundles = of_bundle.map(|key| (key, format!("{key} = 25000"), 2));
        let members = (["label", "ipv6-label"].into_iter().chain(of_bundle))
            .map(|key| (key, format!("members = [{{ port = 'a', {key} = 25000 }}]"), 3));
        for (key, setting, line) in bundles.into_iter().chain(members) {
            let text = format!("[[bundle]]\nname = 'lag'\n{setting}");
            let expected = format!(
                "l2b.toml, line {line}: `{key}` in bundle `lag` has no effect without \
                 [originate]: add that table, or remove the key"
            );
            assert_eq!(unused(&text), [expected]);
            assert_eq!(unused(&(text + ORIGINATE)), [""; 0]);
        }
    }

    #[test]
    fn other_keys_name_what_they_need() {
        let lag = "[[bundle]]\nname = 'lag'\nlag-indication = true";
        assert!(unused(lag)[0].contains("without [originate]"));
        assert!(unused(&format!("{lag}{ORIGINATE}"))[0].contains("without `isis-lag-bit`"));
        assert!(unused("member-down-hold = 5")[0].contains("without on-member-down"));
        for effective in [
            &format!("{lag}{ORIGINATE}[code-points]\nisis-lag-bit = 8"),
            "member-down-hold = 5\non-member-down = 'bundle'",
            "[[bundle]]\nname = 'lag'\nmembers = [{ port = 'a', link-id = 1, remote-id = 2 }]",
        ] {
            assert_eq!(unused(effective), [""; 0]);
        }
    }
}
