//! An OSPFv2 database exchange without a daemon.

use anyhow::Result;

use crate::Rig;
use crate::wire::ospf::{Lsa, Speaker};

impl Rig {
    /// Router 2 and the rig's router exchange their databases, which hold `lsas`.
    pub fn exchange_databases(&self, lsas: &[Lsa]) -> Result<()> {
        let stack = self.router.socket("in0")?;
        for turn in Speaker::new(2, 2).exchange(&Speaker::new(2, 1), lsas).chunks(2) {
            self.ingress.send(&turn[0])?;
            stack.receive(|frame| *frame == *turn[0])?;
            stack.send(&turn[1])?;
        }
        Ok(())
    }
}
