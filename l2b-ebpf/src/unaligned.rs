//! Loads and stores of whole words at any address.
//!
//! LLVM splits an access that may be misaligned into single octets. The verifier allows the whole
//! word in a frame or a map wherever the processor does, as x86-64 and arm64 both do.

pub trait Word: Copy {
    /// # Safety
    /// The word at `base + AT` must be readable, and not on the stack.
    unsafe fn load<const AT: usize>(base: *const u8) -> Self;

    /// # Safety
    /// The word at `base + AT` must be writable, and not on the stack.
    unsafe fn store<const AT: usize>(self, base: *mut u8);
}

macro_rules! words {
    ($($word:ident)*) => {$(
        impl Word for $word {
            #[inline(always)]
            unsafe fn load<const AT: usize>(base: *const u8) -> Self {
                let word: u64;
                // SAFETY: the caller vouches for the address, and a load clears the upper bits.
                unsafe {
                    core::cfg_select! {
                        target_arch = "bpf" => {
                            core::arch::asm!(
                                concat!("{} = *(", stringify!($word), " *)({} + {})"),
                                lateout(reg) word,
                                in(reg) base,
                                const AT,
                                options(pure, readonly, nostack),
                            );
                        }
                        _ => { word = base.add(AT).cast::<Self>().read_unaligned() as _; }
                    }
                    Self::try_from(word).unwrap_unchecked()
                }
            }

            #[inline(always)]
            unsafe fn store<const AT: usize>(self, base: *mut u8) {
                // SAFETY: the caller vouches for the address.
                unsafe {
                    core::cfg_select! {
                        target_arch = "bpf" => {
                            core::arch::asm!(
                                concat!("*(", stringify!($word), " *)({} + {}) = {}"),
                                in(reg) base,
                                const AT,
                                in(reg) u64::from(self),
                                options(nostack),
                            );
                        }
                        _ => { base.add(AT).cast::<Self>().write_unaligned(self); }
                    }
                }
            }
        }
    )*};
}

words!(u8 u16 u32 u64);

/// # Safety
/// The octets at `from` must be readable, and not on the stack.
#[inline(always)]
pub unsafe fn read<const N: usize>(from: *const [u8; N]) -> [u8; N] {
    let (from, mut octets) = (from.cast::<u8>(), [0; N]);
    let (words, rest) = octets.as_chunks_mut::<4>();
    let (pair, last) = rest.as_chunks_mut::<2>();
    // SAFETY: each load is of the octets that it fills.
    unsafe {
        for (index, word) in words.iter_mut().enumerate() {
            *word = u32::load::<0>(from.add(4 * index)).to_ne_bytes();
        }
        if let [pair] = pair {
            *pair = u16::load::<0>(from.add(N & !3)).to_ne_bytes();
        }
        if let [last] = last {
            *last = from.add(N - 1).read();
        }
    }
    octets
}

/// # Safety
/// The octets at `to` must be writable, and not on the stack.
#[inline(always)]
pub unsafe fn write<const N: usize>(to: *mut [u8; N], octets: [u8; N]) {
    let to = to.cast::<u8>();
    let (words, rest) = octets.as_chunks::<4>();
    let (pair, last) = rest.as_chunks::<2>();
    // SAFETY: each store is to the place of the octets that it takes.
    unsafe {
        for (index, word) in words.iter().enumerate() {
            u32::from_ne_bytes(*word).store::<0>(to.add(4 * index));
        }
        if let [pair] = pair {
            u16::from_ne_bytes(*pair).store::<0>(to.add(N & !3));
        }
        if let [last] = last {
            to.add(N - 1).write(*last);
        }
    }
}
