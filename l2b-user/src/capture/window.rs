//! A buffer that slides over a stream, so that a record can be parsed where it lies.

use std::io::{self, BufRead, ErrorKind, Read};

/// Many frames for each system call, yet within the CPU's cache.
const INITIAL_LEN: usize = 128 << 10;

pub struct Window<'a> {
    input: &'a mut dyn Read,
    buffer: Vec<u8>,
    /// `start <= end <= buffer.len()`
    start: usize,
    end: usize,
    offset: u64,
    /// A terminal would wait for more if read again after its end.
    ended: bool,
}

impl<'a> Window<'a> {
    pub fn new(input: &'a mut dyn Read) -> Self {
        Self { input, buffer: vec![0; INITIAL_LEN], start: 0, end: 0, offset: 0, ended: false }
    }

    /// How many bytes have been consumed.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The bytes ahead: at least `len`, unless the input ends first. The caller bounds `len`.
    #[inline]
    pub fn peek(&mut self, len: usize) -> io::Result<&[u8]> {
        if self.end - self.start < len && !self.ended {
            self.refill(len)?;
        }
        Ok(&self.buffer[self.start..self.end])
    }

    #[cold]
    fn refill(&mut self, len: usize) -> io::Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        while self.end < len && !self.ended {
            // Memory follows the bytes that came, not the length that a header claims.
            if self.end == self.buffer.len() {
                self.buffer.resize(len.min(2 * self.end), 0);
            }
            match self.input.read(&mut self.buffer[self.end..]) {
                Ok(0) => self.ended = true,
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

impl Read for Window<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(out)?;
        self.consume(count);
        Ok(count)
    }
}

impl BufRead for Window<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        self.peek(1)
    }

    #[inline]
    fn consume(&mut self, count: usize) {
        let count = count.min(self.end - self.start);
        self.start += count;
        self.offset += count as u64;
    }
}
