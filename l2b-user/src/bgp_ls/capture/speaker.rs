//! Follows what one end of a connection says, and keeps the routes that it leaves standing.

use std::collections::BTreeMap;
use std::rc::Rc;

use l2b_core::model::{Attribute, Member};
use l2b_core::problem::Code;
use l2b_core::wire::Reader;
use l2b_core::wire::bgp_ls::link_attributes::{APPLICATIONS, MSD};
use l2b_core::wire::bgp_ls::member::BUNDLE_MEMBER;
use l2b_core::wire::bgp_ls::message::{HEADER, Kind, MARKER, MAX_EXTENDED, Message};
use l2b_core::wire::bgp_ls::notification::Notification;
use l2b_core::wire::bgp_ls::open::Open;
use l2b_core::wire::bgp_ls::tlv;
use l2b_core::wire::bgp_ls::update::Update;

use super::stream::Piece;
use super::{Ends, MAX_SPEAKERS, MAX_STORED, Tally};

/// What storing a route costs beyond its octets.
const OVERHEAD: usize = 96;
/// An NLRI's type, length, Protocol-ID and Identifier.
const NLRI_HEADER: usize = 13;

pub struct Stored {
    /// The frame that brought the route.
    pub frame: u64,
    /// Its BGP-LS Attribute.
    pub attribute: Rc<[u8]>,
    cost: usize,
}

pub struct Speaker {
    pub ends: Ends,
    pub first_frame: u64,
    pub open: Option<Open>,
    /// Whether it offered BGP-LS or sent any.
    pub link_state: bool,
    pub updates: u64,
    pub end_of_rib: bool,
    pub notification: Option<Notification>,
    pub closed: bool,
    /// By NLRI.
    pub routes: BTreeMap<Vec<u8>, Stored>,
    verdict: Verdict,
    /// Whether `buffer` starts where a message does.
    in_step: bool,
    buffer: Vec<u8>,
    last_frame: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Undecided { skipped: usize },
    Bgp,
    Ignored,
}

impl Speaker {
    pub fn new(ends: Ends, first_frame: u64, from_start: bool) -> Self {
        Self {
            ends,
            first_frame,
            open: None,
            link_state: false,
            updates: 0,
            end_of_rib: false,
            notification: None,
            closed: false,
            routes: BTreeMap::new(),
            verdict: Verdict::Undecided { skipped: 0 },
            in_step: from_start,
            buffer: Vec::new(),
            last_frame: first_frame,
        }
    }

    pub fn is_bgp(&self) -> bool {
        self.verdict == Verdict::Bgp
    }

    pub fn is_ignored(&self) -> bool {
        self.verdict == Verdict::Ignored
    }

    /// Octets kept for a stream that may yet turn out not to be BGP.
    pub fn undecided(&self) -> usize {
        if self.is_bgp() { 0 } else { self.buffer.len() }
    }

    pub fn read(&mut self, piece: &Piece, tally: &mut Tally) {
        self.last_frame = piece.frame;
        if piece.lost > 0 {
            let why = format!(
                "the capture lacks the {} octets before this frame, so routes may be missing or stale; capture again with -s 0",
                piece.lost
            );
            self.report(Code::Unreadable, &why, tally);
            self.buffer.clear();
            self.in_step = false;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.extend_from_slice(&piece.bytes);
        let mut rest = Reader(&buffer);
        while !self.is_ignored() && self.step(&mut rest, tally).is_some() {}
        if !self.is_ignored() {
            buffer.drain(..buffer.len() - rest.rest().len());
            // Most streams are not BGP, and there may be many.
            if !self.is_bgp() {
                buffer.shrink_to_fit();
            }
            self.buffer = buffer;
        }
    }

    /// Takes a message, or an octet that starts none. `None` means that more must arrive.
    fn step(&mut self, rest: &mut Reader<'_>, tally: &mut Tally) -> Option<()> {
        let header = rest.rest().first_chunk::<HEADER>()?;
        // A marker is the last sixteen of a run of ones: the message before may end in some.
        if self.in_step || header.starts_with(&MARKER) && header[MARKER.len()] != 0xff {
            match Message::parse(rest.rest()) {
                Ok(message) => {
                    let message = message?;
                    rest.take(message.size())?;
                    self.in_step = true;
                    self.message(message, tally);
                    return Some(());
                }
                Err(_) if self.in_step && !self.is_bgp() => self.verdict = Verdict::Ignored,
                Err(error) if self.in_step => {
                    let why = format!("a message header calls for {error} (RFC 4271 §6.1)");
                    self.report(Code::MalformedPacket, &why, tally);
                }
                Err(_) => {}
            }
        }
        self.in_step = false;
        self.verdict = match self.verdict {
            Verdict::Undecided { skipped: MAX_EXTENDED } => Verdict::Ignored,
            Verdict::Undecided { skipped } => Verdict::Undecided { skipped: skipped + 1 },
            settled => settled,
        };
        rest.u8().map(drop)
    }

    fn message(&mut self, message: Message<'_>, tally: &mut Tally) {
        if !self.is_bgp() {
            if tally.speakers == MAX_SPEAKERS {
                self.verdict = Verdict::Ignored;
                return tally.exceed(self.last_frame);
            }
            tally.speakers += 1;
            self.verdict = Verdict::Bgp;
        }
        match message.kind {
            Kind::Open => {
                self.open = Open::parse(message.body).ok();
                self.link_state |= self.open.is_some_and(|open| open.link_state);
            }
            Kind::Update => {
                if self.update(message.body, tally).is_none() {
                    let why = "the lengths in an UPDATE do not add up (RFC 9552 §8.2.2)";
                    self.report(Code::MalformedPacket, why, tally);
                }
            }
            Kind::Notification => self.notification = Notification::parse(message.body),
            Kind::Keepalive | Kind::RouteRefresh => {}
        }
    }

    fn update(&mut self, body: &[u8], tally: &mut Tally) -> Option<()> {
        let update = Update::parse(body)?;
        let announced = update.announced.map(|announced| announced.nlri);
        if announced.or(update.withdrawn).is_none() {
            return Some(());
        }
        self.link_state = true;
        self.updates += 1;
        self.end_of_rib |= announced.is_none() && update.withdrawn.is_some_and(<[u8]>::is_empty);
        let (withdrawn, announced) = (each_nlri(update.withdrawn)?, each_nlri(announced)?);
        for nlri in withdrawn.iter().chain(&announced) {
            tally.stored -= self.routes.remove(*nlri).map_or(0, |old| old.cost);
        }
        // The routes share the attribute here, but the report decodes it for each.
        let (frame, attribute) = (self.last_frame, Rc::<[u8]>::from(update.link_state));
        let shared = attribute.len() + decoded_size(&attribute, 2) + OVERHEAD;
        for nlri in announced {
            let descriptors = nlri.get(NLRI_HEADER..).unwrap_or_default();
            let cost = shared + nlri.len() + decoded_size(descriptors, 1);
            let route = Stored { frame, attribute: attribute.clone(), cost };
            if tally.stored > MAX_STORED {
                tally.exceed(frame);
            } else if self.routes.insert(nlri.into(), route).is_none() {
                tally.stored += cost;
            }
        }
        Some(())
    }

    /// The stream has ended.
    pub fn finish(&mut self, tally: &mut Tally) {
        if self.in_step && !std::mem::take(&mut self.buffer).is_empty() {
            self.report(Code::Unreadable, "the capture ends inside a message", tally);
        }
    }

    fn report(&self, code: Code, why: &str, tally: &mut Tally) {
        let [from, to] = self.ends;
        if self.link_state {
            tally.report(code, self.last_frame, format!("BGP-LS from {from} to {to}: {why}"));
        }
    }
}

/// About how much memory TLVs take once decoded, beyond their octets. They nest `depth` deep.
fn decoded_size(tlvs: &[u8], depth: u8) -> usize {
    let inside = |value: &[u8], fixed: usize| {
        let rest = value.get(fixed..).zip(depth.checked_sub(1));
        rest.map_or(0, |(rest, depth)| decoded_size(rest, depth))
    };
    let size = |(kind, value): (u16, &[u8])| match (kind, value) {
        (BUNDLE_MEMBER, _) => size_of::<Member>() + inside(value, 4),
        (APPLICATIONS, [standard, user_defined, ..]) => {
            OVERHEAD + inside(value, 4 + usize::from(*standard) + usize::from(*user_defined))
        }
        (MSD, _) => value.len() / 2 * size_of::<Attribute>(),
        _ => size_of::<Attribute>(),
    };
    tlv::parse(tlvs).unwrap_or_default().into_iter().map(size).sum()
}

/// Each NLRI with its type and length.
fn each_nlri(field: Option<&[u8]>) -> Option<Vec<&[u8]>> {
    let mut reader = Reader(field.unwrap_or_default());
    let tlvs = tlv::parse(reader.rest()).ok()?;
    tlvs.into_iter().map(|(_, value)| reader.take(4 + value.len())).collect()
}
