//! Sends the sequence number PDUs that keep l2b's fragments from disturbing the IGP.

use l2b_core::isis::csnp::{self, CSNP_HOLD};
use l2b_core::isis::resync;
use l2b_core::model::{Level, LspId};
use l2b_core::wire::ethernet::{Content, Frame};
use l2b_core::wire::isis::auth::{self, Signature};
use l2b_core::wire::isis::pdu::Pdu;
use l2b_core::wire::isis::snp::Snp;

use super::Agent;
use crate::dataplane::Record;

impl Agent {
    /// Sends on a CSNP that tc held back: with l2b's fragments if it can, or else as it was.
    pub(super) fn release_csnp(&mut self, record: Record<'_>, frame: &Frame<'_>, pdu: &[u8]) {
        let port = self.inventory.ports.get(&record.header.ifindex);
        let Some(ifindex) = port.map(|port| port.sending_interface()) else { return };
        if crate::sys::now() > record.time() + CSNP_HOLD {
            return;
        }
        for pdu in self.amend_csnp(record, frame, pdu).unwrap_or_else(|| vec![pdu.to_vec()]) {
            self.sender.frame(ifindex, &Frame { content: Content::Isis(&pdu), ..*frame });
        }
    }

    fn amend_csnp(
        &mut self,
        record: Record<'_>,
        frame: &Frame<'_>,
        pdu: &[u8],
    ) -> Option<Vec<Vec<u8>>> {
        let pdu = Pdu::parse(pdu).ok().filter(|pdu| pdu.check_tlvs().is_ok())?;
        let snp = Snp::parse(pdu).filter(|_| csnp::can_amend(pdu))?;
        let key = self.keys_for(snp.level).find(|key| auth::verify(pdu, [*key]).is_ok()).cloned();
        if Signature::of(pdu, &key) == Signature::Unknown {
            return None;
        }
        let adjacencies = self.adjacencies_of(record, frame, snp.level);
        let lan = adjacencies.iter().find(|adjacency| adjacency.lan).map(|lan| &lan.circuit);
        let fragments = self.origination.flooder(snp.level).list(&snp, lan, self.now);
        let parts = csnp::amend(&snp, fragments.into_iter());
        Some(parts.iter().map(|part| auth::seal(part.emit(), key.as_ref())).collect())
    }

    pub(super) fn ask_for_purges(&mut self) {
        let Some((system, settings)) = self.origination.hiding.zip(self.config.originate()) else {
            return;
        };
        let reserved = settings.fragments.0.clone();
        for level in Level::BOTH {
            let found = self.adjacencies.iter().find(|adjacency| {
                (adjacency.level, adjacency.system) == (level, system) && adjacency.node.is_some()
            });
            let Some(adjacency) = found else { continue };
            let purges = &mut self.origination.flooder(level).purges;
            let fragments = purges.questions(reserved.clone(), self.now).into_iter();
            let ids: Vec<_> =
                fragments.map(|fragment| LspId { node: system.into(), fragment }).collect();
            for snp in resync::ask_for(adjacency, &ids) {
                let pdu = auth::seal(snp.emit(), self.signing_key(level, system));
                self.stats.snps_sent += u64::from(self.send_isis(adjacency, &pdu));
            }
        }
    }
}
