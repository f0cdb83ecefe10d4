//! The Fletcher checksum of ISO 8473, which IS-IS LSPs and OSPF LSAs both carry.

const LANES: usize = 16;

/// The two running sums, modulo 255. `data` is at most 65,535 octets, so no lane overflows.
fn sums(data: &[u8]) -> (u64, u64) {
    // Independent lanes let the compiler vectorise the loop.
    let (blocks, tail) = data.as_chunks::<LANES>();
    let (mut plain, mut running) = ([0u32; LANES], [0u32; LANES]);
    for block in blocks {
        for lane in 0..LANES {
            plain[lane] = plain[lane].wrapping_add(block[lane].into());
            running[lane] = running[lane].wrapping_add(plain[lane]);
        }
    }
    let (mut c0, mut c1) = (0u64, 0u64);
    for lane in 0..LANES {
        c0 += u64::from(plain[lane]);
        c1 +=
            u64::from(running[lane]) * LANES as u64 + u64::from(plain[lane]) * (255 - lane as u64);
    }
    for octet in tail {
        c0 += u64::from(*octet);
        c1 += c0;
    }
    (c0 % 255, c1 % 255)
}

/// Whether `data`, with its checksum in place, is intact.
pub fn verify(data: &[u8]) -> bool {
    sums(data) == (0, 0)
}

/// Writes the checksum of `data` into its two octets at `at`.
pub fn fill(data: &mut [u8], at: usize) {
    data[at..at + 2].fill(0);
    let (c0, c1) = sums(data);
    let after = (data.len() - at - 1) as u64 % 255;
    let x = (after * c0 + 255 - c1) % 255;
    let y = (510 - c0 - x) % 255;
    data[at..at + 2].copy_from_slice(&[x, y].map(|half| if half == 0 { 255 } else { half as u8 }));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn a_filled_checksum_verifies_and_notices_a_flipped_bit(
            mut data in prop::collection::vec(any::<u8>(), 14..2000),
            flip: prop::sample::Index,
        ) {
            fill(&mut data, 12);
            let by_the_book = data.iter().fold((0, 0), |(c0, c1), octet| {
                let c0 = (c0 + u64::from(*octet)) % 255;
                (c0, (c1 + c0) % 255)
            });
            prop_assert_eq!(by_the_book, (0, 0));
            prop_assert!(verify(&data));
            *flip.get_mut(&mut data) ^= 4;
            prop_assert!(!verify(&data));
        }
    }
}
