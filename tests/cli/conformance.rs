//! Every case in `tests/cases`, from its file.

use anyhow::Result;
use l2b_lab::cases;

use crate::decode;

#[test]
fn every_case_decodes_to_its_result() -> Result<()> {
    cases::check_each(|case| {
        let output = decode::run(&std::fs::read(&case.capture)?, &case.config, &["--json"])?;
        let report = decode::report(&output)?;
        case.check(&report["members"], &report["problems"])
    })
}
