//! Files as people write them, and what they are told.

use super::*;

#[test]
fn a_byte_order_mark_crlf_and_upper_case_are_read() {
    let text = "\u{feff}system-id = \"00:00:00:00:00:AB\"\r\n[[bundle]]\r\nname = \"bond0\"\r\nneighbor-mac = \"0200.0000.00AB\"\r\n";
    let config = Config::parse(&decode_text(text.as_bytes()).unwrap()).unwrap();
    assert_eq!(config.system_id.unwrap().to_string(), "0000.0000.00ab");
    assert_eq!(config.bundles[0].neighbor_mac.unwrap().to_string(), "02:00:00:00:00:ab");
}

#[test]
fn an_error_gives_the_line_the_cause_and_a_way_out() {
    let member = |extra: &str| {
        format!(
            "[[bundle]]\nname = 'b'\nmembers = [{{ port = 'a', {extra} }},\n{{ port = 'c', {extra} }}]"
        )
    };
    let key = |protocol: &str, algorithm: &str, id: u32| {
        format!(
            "[[key]]\nprotocol = '{protocol}'\nalgorithm = '{algorithm}'\nid = {id}\nsecret = 'x'"
        )
    };
    let cases = [
        ("\nsystem_id = '1'".to_owned(), ["line 2", "did you mean `system-id`"]),
        ("[originate]\nlabels = '15500-16500'".to_owned(), ["line 2", "24000-24999"]),
        ("[originate]\n\nlabels = '9-1'".to_owned(), ["line 3", "not a label range"]),
        ("passive = true\n[originate]\nlabels = '24000-24999'".to_owned(), ["line 2", "passive"]),
        ("[code-points]\nisis-remote-id = 9".to_owned(), ["line 2", "assigned"]),
        ("[[key]]\nalgorithm = 'hmac-sha-1'\nsecret = 'x'".to_owned(), ["line 1", "`id`"]),
        (key("isis", "hmac-sha-1", 65536), ["line 1", "at most 65535"]),
        (key("ospfv3", "hmac-sha-1", 65536), ["line 1", "at most 65535"]),
        (key("ospfv2", "md5", 256), ["line 1", "at most 255"]),
        ("[maps]\nlabels = 0".to_owned(), ["line 2", "between"]),
        (member("link-id = 1"), ["line 4", "link-id 1"]),
        (member("label = 24000"), ["line 4", "label 24000"]),
    ];
    for (text, expected) in cases {
        let error = Config::parse(&text).unwrap_err().to_string();
        assert!(expected.iter().all(|part| error.contains(part)), "{error}");
    }
}

#[test]
fn no_error_or_debug_output_shows_a_secret() {
    for line in [
        "secret = 90210",
        "secret = x90210",
        "secret = \"90210",
        "secret = ['90210']",
        "secret 90210",
    ] {
        let error = Config::parse(&format!("[[key]]\nalgorithm = 'hmac-md5'\n{line}"))
            .unwrap_err()
            .to_string();
        assert!(error.contains("line 3") && !error.contains("90210"), "{error}");
    }
    let config = Config::parse("[[key]]\nalgorithm = 'hmac-md5'\nsecret = 'hunter'").unwrap();
    assert!(format!("{config:?}").contains("secret: (hidden)"));
}

#[test]
fn a_slip_of_form_is_answered_with_the_right_form() {
    let cases = [
        (
            "[[bundle]]\nname = 'b'\nsystem-id = '1'",
            "3: `system-id` belongs before the first table",
        ),
        ("[[bundle]]\nname = 'b'\nlink_id = 1", "3: `link-id` belongs in an entry of a bundle's"),
        ("labels = '1-2'", "1: `labels` belongs in [originate] or in [maps]"),
        ("[[peer]]", "1: `peer` belongs in [bgp-ls]"),
        ("[[key]]\npassword = 'x'", "2: unknown key `password`; did you mean `secret`?"),
        ("[metrics]\ncolour = 1", "2: unknown key `colour`; the keys here are `listen`"),
        ("[bundle]\nname = 'b'", "1: this is a table: write [[bundle]]"),
        ("[[originate]]\nlabels = '24000-24999'", "1: this is a table: write [originate]"),
        ("[originate]", "1: this table lacks the key `labels`"),
        ("[originate]\nlabels = 24000-24999", "2: unreadable value: put text and addresses in"),
        ("[[bundle]]\nmembers = ['a']", "2: write the members as [{ port"),
        ("[maps]\nmembers = 'many'", "2: `members` takes a whole number"),
        ("ports = 'eth0'", "1: `ports` takes a list"),
        ("passive = 'true'", "1: `passive` takes true or false"),
        ("router-id = '192.0.2'", "1: `router-id` takes an address"),
        ("xdp-mode = 'Native'", "`generic`; did you mean `native`?"),
        ("\nports = [“eth0”]", "use straight quotes"),
        ("passive = true\rports = []", "ends with CR alone"),
        ("```toml", "remove the Markdown fence"),
        ("! FRR's kind of comment", "start a comment with #"),
        (
            "[[bundle]]\nname = 'b'\nmembers = [{ port = 'a', label = 16000 }]\n[originate]\nlabels = '24000-24999'",
            "3: label 16000 lies in 16000-23999",
        ),
    ];
    for (text, expected) in cases {
        let error = Config::parse(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{text}\n{error}");
    }
}

#[test]
fn a_secret_under_the_wrong_key_is_not_shown() {
    for text in [
        "key = 'hunter'",
        "key = ['hunter']",
        "[[key]]\nalgorithm = 'hunter'",
        "[[key]]\nid = 'hunter'",
        "[[key]]\nhunter",
        "[[key]]\nsecret = { value = 'hunter' }",
        "system-id = '''\n[[key]]\nsecret = \"hunter\"'''",
    ] {
        let error = Config::parse(text).unwrap_err().to_string();
        assert!(!error.contains("hunter"), "{error}");
    }
}

#[test]
fn utf16_is_read_and_a_code_page_is_refused_with_its_line() {
    for text in ["\u{feff}# é\n", "# é\n"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
            assert_eq!(decode_text(&bytes).as_deref(), Ok("# é\n"));
        }
    }
    assert_eq!(decode_text(b"\n# caf\xe9\n"), Err(2));
}

const EXAMPLE: &str = include_str!("../../../../packaging/l2b.toml");

#[test]
fn the_example_is_valid_as_it_is_and_with_every_setting_enabled() {
    assert!(Config::parse(EXAMPLE).unwrap().bundles.is_empty());
    let is_prose = |line: &&str| line.starts_with("# ") && !line.starts_with("#  ");
    let settings = EXAMPLE.lines().filter(|line| !is_prose(line));
    let enabled: String = settings.flat_map(|line| [line.trim_start_matches('#'), "\n"]).collect();
    let config =
        Config::read(enabled.as_bytes(), String::new(), &|_| Ok(b"example\n".into())).unwrap();
    assert_eq!((config.bundles.len(), config.keys.len()), (2, 2));

    let bare = Config::parse("[originate]\nlabels = '24000-24999'").unwrap();
    let defaults = |it: &Config| {
        let flags = (it.passive, it.xdp_mode, it.kernel_routes(), it.on_member_down);
        let originate =
            it.originate().cloned().map(|it| Originate { send_lldp: None, lsp_mtu: None, ..it });
        (flags, it.member_down_hold(), it.maps, originate)
    };
    assert_eq!(defaults(&config), defaults(&bare));
}

#[test]
fn the_manual_names_every_key() {
    let manual = [
        include_str!("../../../../docs/configuration.md"),
        include_str!("../../../../docs/bgp-ls.md"),
        include_str!("../../../../docs/monitoring.md"),
    ]
    .concat();
    for (header, keys) in explain::tables() {
        assert!(!keys.is_empty(), "{header} is not a table");
        for key in keys {
            let forms = [format!("`{key}`"), format!("{key}]"), format!("{key} = ")];
            assert!(forms.iter().any(|form| manual.contains(form)), "{header} {key}");
        }
    }
}
