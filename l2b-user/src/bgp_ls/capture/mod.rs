//! Reads the BGP-LS sessions in a capture, on any TCP port.

mod speaker;
mod stream;
mod summary;
mod tcp;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use foldhash::HashMap;
use l2b_core::config::CodePoints;
use l2b_core::problem::{Code, Problem};
use l2b_core::wire::ip::Packet;
use speaker::Speaker;
use stream::Stream;
pub use summary::Report;
use tcp::Segment;

/// Octets held back while a segment is missing, in a stream known to be BGP and in any other.
const REORDERING: usize = 8 << 20;
const PROBING: usize = 256 << 10;
/// Beyond either of these, every stream stops waiting and those that are not BGP are forgotten.
const MAX_HELD: usize = 128 << 20;
const MAX_FLOWS: usize = 65_536;
/// Directions of BGP connections that are followed.
const MAX_SPEAKERS: usize = 4096;
/// The memory that routes take once decoded, over all sessions.
const MAX_STORED: usize = 512 << 20;
const MAX_PROBLEMS: usize = 1000;

/// Source, then destination.
type Ends = [SocketAddr; 2];

#[derive(Default)]
pub struct Sessions {
    remote_id_type: Option<u16>,
    flows: HashMap<Ends, Flow>,
    /// Speakers whose addresses and ports a later connection took over.
    earlier: Vec<Speaker>,
    held: usize,
    tally: Tally,
}

struct Flow {
    stream: Stream,
    speaker: Speaker,
}

/// What all the speakers count against the limits.
#[derive(Default)]
struct Tally {
    speakers: usize,
    stored: usize,
    exceeded: bool,
    problems: Vec<Problem>,
}

impl Tally {
    fn report(&mut self, code: Code, frame: u64, message: String) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem { code, frame: Some(frame), message });
        }
    }

    fn exceed(&mut self, frame: u64) {
        if !std::mem::replace(&mut self.exceeded, true) {
            let message = format!(
                "the capture holds more than {MAX_SPEAKERS} BGP streams or {} MiB of decoded BGP-LS routes, and the rest is left out: filter it to one session",
                MAX_STORED >> 20
            );
            self.problems.push(Problem { code: Code::LimitReached, frame: Some(frame), message });
        }
    }
}

impl Flow {
    fn held(&self) -> usize {
        self.stream.held() + self.speaker.undecided()
    }

    fn drain(&mut self, patience: usize, tally: &mut Tally) {
        while let Some(piece) = self.stream.pop(patience) {
            self.speaker.read(&piece, tally);
        }
    }
}

impl Sessions {
    pub fn new(code_points: &CodePoints) -> Self {
        Self { remote_id_type: code_points.bgp_ls_remote_id, ..Self::default() }
    }

    /// Takes any IPv4 or IPv6 packet.
    pub fn packet(&mut self, frame: u64, ip: &[u8]) {
        let whole_tcp = |ip: &Packet<'_>| ip.protocol == tcp::PROTOCOL && ip.fragment.is_none();
        let Some(packet) = Packet::parse(ip).filter(whole_tcp) else { return };
        let Some(segment) = Segment::parse(packet.payload) else { return };
        let [from, to] = segment.ports;
        let ends = [SocketAddr::new(packet.source, from), SocketAddr::new(packet.destination, to)];
        let opens = segment.flags & tcp::SYN != 0;
        let sequence = segment.sequence.wrapping_add(opens.into());
        if opens && self.flows.get(&ends).is_some_and(|flow| flow.stream.origin() != sequence) {
            self.retire(ends);
        }
        if opens || !segment.payload.is_empty() {
            let flow = self.flows.entry(ends).or_insert_with(|| Flow {
                stream: Stream::new(sequence, opens),
                speaker: Speaker::new(ends, frame, opens),
            });
            self.held -= flow.held();
            if !flow.speaker.is_ignored() {
                flow.stream.insert(frame, sequence, segment.payload);
            }
            flow.drain(if flow.speaker.is_bgp() { REORDERING } else { PROBING }, &mut self.tally);
            self.held += flow.held();
        }
        if segment.flags & (tcp::FIN | tcp::RST) != 0 {
            for ends in [ends, [ends[1], ends[0]]] {
                self.flows.entry(ends).and_modify(|flow| flow.speaker.closed = true);
            }
        }
        if self.held > MAX_HELD || self.flows.len() > MAX_FLOWS {
            self.flows.retain(|_, flow| {
                flow.drain(0, &mut self.tally);
                flow.speaker.is_bgp()
            });
            self.held = 0;
        }
    }

    fn retire(&mut self, ends: Ends) {
        let Some(mut flow) = self.flows.remove(&ends) else { return };
        self.held -= flow.held();
        flow.drain(0, &mut self.tally);
        flow.speaker.finish(&mut self.tally);
        self.earlier.extend(Some(flow.speaker).filter(|speaker| speaker.link_state));
    }

    pub fn finish(mut self) -> Report {
        let mut open: Vec<_> =
            self.flows.iter().map(|(ends, flow)| (flow.speaker.first_frame, *ends)).collect();
        open.sort_unstable();
        open.into_iter().for_each(|(_, ends)| self.retire(ends));
        self.earlier.sort_by_key(|speaker| speaker.first_frame);
        Report::new(self.earlier, self.remote_id_type, self.tally)
    }
}
