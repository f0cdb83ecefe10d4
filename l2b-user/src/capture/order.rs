//! Length-checked integers in the byte order of the machine that wrote the capture.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Little,
    Big,
}

impl Order {
    #[inline]
    fn big_endian<const N: usize>(self, bytes: &[u8], at: usize) -> Option<[u8; N]> {
        let mut field = *bytes.get(at..)?.first_chunk()?;
        if self == Self::Little {
            field.reverse();
        }
        Some(field)
    }

    pub fn u16(self, bytes: &[u8], at: usize) -> Option<u16> {
        self.big_endian(bytes, at).map(u16::from_be_bytes)
    }

    pub fn u32(self, bytes: &[u8], at: usize) -> Option<u32> {
        self.big_endian(bytes, at).map(u32::from_be_bytes)
    }

    pub fn i64(self, bytes: &[u8], at: usize) -> Option<i64> {
        self.big_endian(bytes, at).map(i64::from_be_bytes)
    }
}
