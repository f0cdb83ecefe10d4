//! Capture files.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

pub const ETHERNET: u32 = 1;
const MICROSECONDS: u32 = 0xa1b2_c3d4;
const NANOSECONDS: u32 = 0xa1b2_3c4d;

/// One frame of a capture.
#[derive(Clone)]
pub struct Record {
    /// Since the Unix epoch.
    pub time: Duration,
    pub frame: Vec<u8>,
}

/// How a capture is written. The default is what tcpdump writes on x86.
#[derive(Clone, Copy)]
pub struct Format {
    pub link_type: u32,
    pub big_endian: bool,
    pub nanoseconds: bool,
    pub snap_length: u32,
}

impl Default for Format {
    fn default() -> Self {
        Self { link_type: ETHERNET, big_endian: false, nanoseconds: false, snap_length: 65535 }
    }
}

/// `frames`, one millisecond apart.
pub fn records(frames: &[Vec<u8>]) -> Vec<Record> {
    let time = |index| Duration::from_secs(1_700_000_000) + Duration::from_millis(index);
    frames
        .iter()
        .zip(0..)
        .map(|(frame, index)| Record { time: time(index), frame: frame.clone() })
        .collect()
}

/// An ordinary pcap file of Ethernet frames.
pub fn file(frames: &[Vec<u8>]) -> Vec<u8> {
    Format::default().pcap(&records(frames))
}

impl Format {
    fn words(self, words: &[u32]) -> Vec<u8> {
        let encode = if self.big_endian { u32::to_be_bytes } else { u32::to_le_bytes };
        words.iter().copied().flat_map(encode).collect()
    }

    /// Two 16-bit fields as one word.
    fn halves(self, first: u32, second: u32) -> u32 {
        if self.big_endian { first << 16 | second } else { second << 16 | first }
    }

    fn captured(self, record: &Record) -> &[u8] {
        &record.frame[..record.frame.len().min(self.snap_length as usize)]
    }

    pub fn pcap(self, records: &[Record]) -> Vec<u8> {
        let (magic, tick) = if self.nanoseconds { (NANOSECONDS, 1) } else { (MICROSECONDS, 1000) };
        let mut file =
            self.words(&[magic, self.halves(2, 4), 0, 0, self.snap_length, self.link_type]);
        for record in records {
            let (time, data) = (record.time, self.captured(record));
            file.extend(self.words(&[
                time.as_secs() as u32,
                time.subsec_nanos() / tick,
                data.len() as u32,
                record.frame.len() as u32,
            ]));
            file.extend(data);
        }
        file
    }

    pub fn pcapng(self, records: &[Record]) -> Vec<u8> {
        let block = |kind, fields: &[u32], data: &[u8]| {
            let padding = vec![0; data.len().next_multiple_of(4) - data.len()];
            let length = (12 + fields.len() * 4 + data.len() + padding.len()) as u32;
            [
                &self.words(&[kind, length]),
                &self.words(fields),
                data,
                &padding,
                &self.words(&[length]),
            ]
            .concat()
        };
        let (resolution, tick) = if self.nanoseconds { (9, 1) } else { (6, 1000) };
        let mut file =
            block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.halves(1, 0), u32::MAX, u32::MAX], &[]);
        // Option 9 is the resolution of timestamps; a word of zeros ends the options.
        let interface = [self.halves(self.link_type, 0), self.snap_length, self.halves(9, 1)];
        file.extend(block(1, &interface, &[resolution, 0, 0, 0, 0, 0, 0, 0]));
        for record in records {
            let (ticks, data) = (record.time.as_nanos() / tick, self.captured(record));
            let fields = [
                0,
                (ticks >> 32) as u32,
                ticks as u32,
                data.len() as u32,
                record.frame.len() as u32,
            ];
            file.extend(block(6, &fields, data));
        }
        file
    }
}

/// Reads a file in the default [`Format`].
pub fn read(file: &[u8]) -> Result<Vec<Record>> {
    let word = |bytes: &[u8], index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
    let (header, mut rest) = file.split_at_checked(24).context("no pcap header")?;
    ensure!(
        word(header, 0) == MICROSECONDS && word(header, 5) == ETHERNET,
        "not a little-endian pcap file of Ethernet frames"
    );
    let mut records = Vec::new();
    while let Some((header, data)) = rest.split_at_checked(16) {
        let frame;
        (frame, rest) = data.split_at_checked(word(header, 2) as usize).context("cut off")?;
        let time = Duration::from_secs(word(header, 0).into())
            + Duration::from_micros(word(header, 1).into());
        records.push(Record { time, frame: frame.to_vec() });
    }
    Ok(records)
}
