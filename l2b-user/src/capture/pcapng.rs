//! The pcapng format (draft-ietf-opsawg-pcapng).
//!
//! pcap-parser's blocks do not serve here: it allocates for each packet with options, lacks the
//! obsolete packet block, and misreads binary resolutions and big-endian time offsets.

use std::io::BufRead;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pcap_parser::{
    BOM_MAGIC, CB_MAGIC, DCB_MAGIC, EPB_MAGIC, IDB_MAGIC, SHB_MAGIC, SJE_MAGIC, SPB_MAGIC,
};

use super::link::{self, Link};
use super::order::Order;
use super::window::Window;
use super::{MAX_INTERFACES, Sink};

const OBSOLETE_PACKET: u32 = 2;
/// The type, and the length before and after the body.
const FRAMING_LEN: usize = 12;
const OPT_ENDOFOPT: u16 = 0;
const IF_TSRESOL: u16 = 9;
const IF_TSOFFSET: u16 = 14;
const NANOS_PER_SECOND: u64 = 1_000_000_000;
const TOO_SHORT: &str = "it is too short for its contents";

/// The block type alone is also four line ends, so text may start with it.
pub fn starts(bytes: &[u8]) -> bool {
    Order::Big.u32(bytes, 0) == Some(SHB_MAGIC) && (bytes.len() < FRAMING_LEN || bytes.contains(&0))
}

pub fn read(input: &mut Window<'_>, sink: &mut Sink<'_>) -> Result<()> {
    let mut reader = Reader {
        order: Order::Little,
        interfaces: Vec::new(),
        time: Duration::ZERO,
        any_supported: false,
        unsupported: None,
        skipped: 0,
    };
    while !input.peek(1)?.is_empty() {
        let offset = input.offset();
        let Some(len) = reader.next_block(input, sink)? else {
            ensure!(offset > 0, "the capture is cut off inside its pcapng section header");
            sink.cut_off(offset);
            break;
        };
        input.consume(len);
    }
    if let Some(link_type) = reader.unsupported {
        let cause = link::unsupported(link_type);
        ensure!(reader.any_supported, cause);
        if reader.skipped > 0 {
            sink.warn(format!("skipped {} of the frames: {cause}", reader.skipped));
        }
    }
    Ok(())
}

struct Reader {
    order: Order,
    interfaces: Vec<Interface>,
    /// The last packet's time, which stands in for records that have none.
    time: Duration,
    any_supported: bool,
    /// The link type of the first frame skipped or, until then, of an interface that is not read.
    unsupported: Option<u16>,
    skipped: u64,
}

impl Reader {
    /// Handles the block ahead and returns its length, or `None` if it is cut off.
    fn next_block(&mut self, input: &mut Window<'_>, sink: &mut Sink<'_>) -> Result<Option<usize>> {
        let offset = input.offset();
        let refusal = |sink: &Sink<'_>| format!("bad pcapng block {}", sink.place(offset));
        let Some(head) = input.peek(FRAMING_LEN)?.get(..FRAMING_LEN) else {
            return Ok(None);
        };
        let (kind, len) = self.framing(head).with_context(|| refusal(sink))?;
        sink.check_record_len(len, offset)?;
        let Some(block) = input.peek(len)?.get(..len) else {
            return Ok(None);
        };
        self.block(kind, block, sink).with_context(|| refusal(sink))?;
        Ok(Some(len))
    }

    /// A block's type and length. A section header sets the byte order of its own length.
    fn framing(&mut self, head: &[u8]) -> Result<(u32, usize)> {
        let kind = self.order.u32(head, 0).context(TOO_SHORT)?;
        if kind == SHB_MAGIC {
            self.order = [Order::Little, Order::Big]
                .into_iter()
                .find(|order| order.u32(head, 8) == Some(BOM_MAGIC))
                .context("the section header has no byte-order magic")?;
        }
        let len = self.order.u32(head, 4).context(TOO_SHORT)? as usize;
        ensure!(
            len >= FRAMING_LEN && len.is_multiple_of(4),
            "{len} is not a possible block length"
        );
        Ok((kind, len))
    }

    fn block(&mut self, kind: u32, block: &[u8], sink: &mut Sink<'_>) -> Result<()> {
        let (rest, trailer) = block.split_last_chunk::<4>().context(TOO_SHORT)?;
        let (head, body) = rest.split_first_chunk::<8>().context(TOO_SHORT)?;
        ensure!(head.ends_with(trailer), "its two length fields differ");
        let order = self.order;
        match kind {
            SHB_MAGIC => {
                let major = order.u16(body, 4).context(TOO_SHORT)?;
                ensure!(major == 1, "pcapng version {major} is not supported");
                self.interfaces.clear();
            }
            IDB_MAGIC => self.add_interface(body)?,
            EPB_MAGIC => self.packet(order.u32(body, 0), body, sink)?,
            OBSOLETE_PACKET => self.packet(order.u16(body, 0).map(u32::from), body, sink)?,
            SPB_MAGIC => {
                let interface = self.interface(0)?;
                let original = order.u32(body, 0).context(TOO_SHORT)?;
                let captured = original.min(interface.snap_len) as usize;
                let data = body.get(4..).and_then(|data| data.get(..captured));
                self.emit(interface, data.context(TOO_SHORT)?, original, sink);
            }
            // Wireshark gives these a frame number.
            SJE_MAGIC | CB_MAGIC | DCB_MAGIC => sink.frame(None, self.time, &[], 0),
            _ => {}
        }
        Ok(())
    }

    fn add_interface(&mut self, body: &[u8]) -> Result<()> {
        ensure!(
            self.interfaces.len() < MAX_INTERFACES,
            "its section has more interfaces than the limit of {MAX_INTERFACES}"
        );
        let interface = Interface::parse(self.order, body).context(TOO_SHORT)?;
        ensure!(interface.ticks_per_second > 0, "its time resolution is out of range");
        match interface.link {
            Some(_) => self.any_supported = true,
            None => self.unsupported = self.unsupported.or(Some(interface.link_type)),
        }
        self.interfaces.push(interface);
        Ok(())
    }

    fn interface(&self, id: u32) -> Result<Interface> {
        match self.interfaces.get(id as usize) {
            Some(interface) => Ok(*interface),
            None => bail!("its section does not describe interface {id}"),
        }
    }

    /// The enhanced and the obsolete packet block differ only in their first word.
    fn packet(&mut self, id: Option<u32>, body: &[u8], sink: &mut Sink<'_>) -> Result<()> {
        let interface = self.interface(id.context(TOO_SHORT)?)?;
        let word = |at| self.order.u32(body, at).context(TOO_SHORT);
        let ticks = u64::from(word(4)?) << 32 | u64::from(word(8)?);
        let (captured, original) = (word(12)? as usize, word(16)?);
        let data = body.get(20..).and_then(|data| data.get(..captured));
        self.time = interface.time(ticks);
        self.emit(interface, data.context(TOO_SHORT)?, original, sink);
        Ok(())
    }

    fn emit(&mut self, interface: Interface, data: &[u8], original: u32, sink: &mut Sink<'_>) {
        if interface.link.is_none() {
            if self.skipped == 0 {
                self.unsupported = Some(interface.link_type);
            }
            self.skipped += 1;
        }
        sink.frame(interface.link, self.time, data, original as usize);
    }
}

#[derive(Clone, Copy)]
struct Interface {
    link_type: u16,
    link: Option<Link>,
    snap_len: u32,
    /// Zero if it does not fit; such an interface is refused.
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Interface {
    fn parse(order: Order, body: &[u8]) -> Option<Self> {
        let link_type = order.u16(body, 0)?;
        let mut interface = Self {
            link_type,
            link: Link::from_type(link_type),
            snap_len: match order.u32(body, 4)? {
                0 => u32::MAX,
                len => len,
            },
            ticks_per_second: 1_000_000,
            offset_seconds: 0,
        };
        let mut options = body.get(8..)?;
        while let Some(code) = order.u16(options, 0).filter(|&code| code != OPT_ENDOFOPT) {
            let len = usize::from(order.u16(options, 2)?);
            let value = options.get(4..4 + len)?;
            match code {
                IF_TSRESOL => {
                    let resolution = *value.first()?;
                    let base: u64 = if resolution & 0x80 == 0 { 10 } else { 2 };
                    interface.ticks_per_second =
                        base.checked_pow((resolution & 0x7f).into()).unwrap_or(0);
                }
                IF_TSOFFSET => interface.offset_seconds = order.i64(value, 0)?,
                _ => {}
            }
            options = options.get(4 + len.next_multiple_of(4)..)?;
        }
        Some(interface)
    }

    fn time(&self, ticks: u64) -> Duration {
        let seconds = (ticks / self.ticks_per_second).saturating_add_signed(self.offset_seconds);
        let fraction = u128::from(ticks % self.ticks_per_second);
        let nanos = fraction * u128::from(NANOS_PER_SECOND) / u128::from(self.ticks_per_second);
        // Capped, so that the caller can add a lifetime to any time without overflow.
        Duration::new(seconds.min(u32::MAX.into()), nanos as u32)
    }
}
