//! The classic pcap format (draft-ietf-opsawg-pcap).

use std::io::BufRead;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use pcap_parser::{
    parse_pcap_frame, parse_pcap_frame_be, parse_pcap_frame_modified, parse_pcap_header,
};

use super::Sink;
use super::link::{self, Link};
use super::order::Order;
use super::window::Window;

const FILE_HEADER_LEN: usize = 24;

pub fn starts(bytes: &[u8]) -> bool {
    matches!(
        bytes,
        [0xd4, 0xc3, 0xb2, 0xa1, ..]
            | [0x4d, 0x3c, 0xb2, 0xa1, ..]
            | [0x34, 0xcd, 0xb2, 0xa1, ..]
            | [0xa1, 0xb2, 0xc3, 0xd4, ..]
            | [0xa1, 0xb2, 0x3c, 0x4d, ..]
    )
}

/// Files joined with `cat` have a file header, of version 2.4, where a record should be.
fn starts_again(bytes: &[u8]) -> bool {
    starts(bytes) && matches!(bytes.get(4..8), Some([2, 0, 4, 0] | [0, 2, 0, 4]))
}

pub fn read(input: &mut Window<'_>, sink: &mut Sink<'_>) -> Result<()> {
    while read_one_file(input, sink)? {}
    Ok(())
}

/// Returns whether another file follows.
fn read_one_file(input: &mut Window<'_>, sink: &mut Sink<'_>) -> Result<bool> {
    let offset = input.offset();
    let Ok((_, header)) = parse_pcap_header(input.peek(FILE_HEADER_LEN)?) else {
        if offset == 0 {
            bail!("the capture is cut off inside its pcap file header");
        }
        sink.cut_off(offset);
        return Ok(false);
    };
    input.consume(FILE_HEADER_LEN);

    // The upper half of the field describes the frame check sequence.
    let link_type = header.network.0 as u16;
    let link = Link::from_type(link_type).ok_or_else(|| anyhow!(link::unsupported(link_type)))?;
    let order = if header.is_bigendian() { Order::Big } else { Order::Little };
    let nanos_per_tick = if header.is_nanosecond_precision() { 1 } else { 1000 };
    let header_len = if header.is_modified_format() { 24 } else { 16 };
    let parse = match order {
        Order::Big => parse_pcap_frame_be,
        Order::Little if header.is_modified_format() => parse_pcap_frame_modified,
        Order::Little => parse_pcap_frame,
    };
    loop {
        let offset = input.offset();
        let ahead = input.peek(header_len)?;
        if ahead.is_empty() {
            return Ok(false);
        }
        if starts_again(ahead) {
            return Ok(true);
        }
        // A header too short to hold its length fails to parse below.
        let captured = order.u32(ahead, 8).unwrap_or(0) as usize;
        sink.check_record_len(captured, offset)?;
        let Ok((_, record)) = parse(input.peek(header_len + captured)?) else {
            sink.cut_off(offset);
            return Ok(false);
        };
        let time = Duration::from_secs(record.ts_sec.into())
            + Duration::from_nanos(u64::from(record.ts_usec) * nanos_per_tick);
        sink.frame(Some(link), time, record.data, record.origlen as usize);
        input.consume(header_len + captured);
    }
}
