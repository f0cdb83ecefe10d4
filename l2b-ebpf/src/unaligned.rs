//! Loads and stores of whole words at any address.
//!
//! LLVM splits an access that may be misaligned into single octets. The verifier allows the whole
//! word in a frame or a map wherever the processor does, as x86-64 and arm64 both do.

macro_rules! words {
    ($($word:ident: $load:ident, $store:ident;)*) => {$(
        /// # Safety
        /// The word at `at` must be readable, and not on the stack.
        #[inline(always)]
        unsafe fn $load(at: *const u8) -> $word {
            let word: u64;
            // SAFETY: the caller vouches for the address.
            unsafe {
                core::cfg_select! {
                    target_arch = "bpf" => {
                        core::arch::asm!(
                            concat!("{} = *(", stringify!($word), " *)({} + 0)"),
                            lateout(reg) word,
                            in(reg) at,
                            options(pure, readonly, nostack),
                        );
                    }
                    _ => { word = at.cast::<$word>().read_unaligned().into(); }
                }
            }
            word as $word
        }

        /// # Safety
        /// The word at `at` must be writable, and not on the stack.
        #[inline(always)]
        unsafe fn $store(at: *mut u8, word: $word) {
            // SAFETY: the caller vouches for the address.
            unsafe {
                core::cfg_select! {
                    target_arch = "bpf" => {
                        core::arch::asm!(
                            concat!("*(", stringify!($word), " *)({} + 0) = {}"),
                            in(reg) at,
                            in(reg) u64::from(word),
                            options(nostack),
                        );
                    }
                    _ => { at.cast::<$word>().write_unaligned(word); }
                }
            }
        }
    )*};
}

words! {
    u16: load_16, store_16;
    u32: load_32, store_32;
}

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
            *word = load_32(from.add(4 * index)).to_ne_bytes();
        }
        if let [pair] = pair {
            *pair = load_16(from.add(N & !3)).to_ne_bytes();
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
            store_32(to.add(4 * index), u32::from_ne_bytes(*word));
        }
        if let [pair] = pair {
            store_16(to.add(N & !3), u16::from_ne_bytes(*pair));
        }
        if let [last] = last {
            to.add(N - 1).write(*last);
        }
    }
}
