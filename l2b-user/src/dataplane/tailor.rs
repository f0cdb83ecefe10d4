//! Rewrites the instructions that l2b-ebpf's `marked.rs` marks, to suit the running kernel. Each
//! rewrite gives the same result in less time. The encoding is that of RFC 9669.

use bytemuck::{Pod, Zeroable};
use l2b_common::marks::{ADDRESS, BUFFERS, DIRECT_MAPS};

use crate::kernel::btf::Btf;

const JUMP: u8 = 0x05;
const LOAD_CONSTANT: u8 = 0x18;
const MULTIPLY: u8 = 0x27;
const AND: u8 = 0x57;
const LOAD_WORD: u8 = 0x61;
const CALL: u8 = 0x85;
/// As the source register, these say what the constant is.
const MAP_VALUE: u8 = 2;
const KERNEL_FUNCTION: u8 = 2;

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    constant: u32,
}

/// Where the kernel notes that a frame has further buffers.
#[derive(Clone, Copy)]
pub struct BufferFlag {
    /// Gives a program the kernel's own `xdp_buff`. The verifier replaces the call with a move.
    function: u32,
    offset: i16,
    mask: u32,
}

impl BufferFlag {
    pub const NAMES: [&str; 4] =
        ["bpf_cast_to_kern_ctx", "xdp_buff", "flags", "XDP_FLAGS_HAS_FRAGS"];

    /// `None` before Linux 6.2.
    pub fn of_kernel(types: &Btf) -> Option<Self> {
        let [function, structure, field, bit] = Self::NAMES;
        Some(Self {
            function: types.function(function)?,
            offset: types.offset(structure, field)?.try_into().ok()?,
            mask: types.constant(bit)?,
        })
    }
}

/// The sections of `object` must be aligned for instructions. `maps` are the descriptors that
/// [`DIRECT_MAPS`] will have when the programs are loaded.
pub fn tailor(
    object: &[u8],
    flag: Option<BufferFlag>,
    maps: [u32; DIRECT_MAPS.len()],
) -> Vec<Instruction> {
    let new = |code, registers, offset, constant| Instruction { code, registers, offset, constant };
    let source =
        |register: u8| if cfg!(target_endian = "little") { register << 4 } else { register };
    let mut code: Vec<Instruction> = bytemuck::pod_collect_to_vec(object);
    for end in 3..=code.len() {
        let [.., first, second, last] = &mut code[..end] else { continue };
        match (first.code, second.code, last.code, last.constant) {
            (_, LOAD_CONSTANT, 0, ADDRESS)
                if let Some(map) = maps.get(second.constant as usize) =>
            {
                second.registers |= source(MAP_VALUE);
                (second.constant, last.constant) = (*map, 0);
            }
            (CALL, _, MULTIPLY, BUFFERS) => match flag {
                Some(flag) => {
                    *first = new(CALL, source(KERNEL_FUNCTION), 0, flag.function);
                    *second = new(LOAD_WORD, 0, flag.offset, 0);
                    *last = new(AND, 0, 0, flag.mask);
                }
                // The verifier removes a jump to the next instruction.
                None => *last = new(JUMP, 0, 0, 0),
            },
            _ => {}
        }
    }
    code
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dataplane::object::OBJECT;

    fn marks(code: &[Instruction]) -> [usize; 2] {
        [ADDRESS, BUFFERS].map(|mark| code.iter().filter(|it| it.constant == mark).count())
    }

    #[test]
    fn every_mark_is_rewritten_and_nothing_else() {
        let before: Vec<Instruction> = bytemuck::pod_collect_to_vec(OBJECT);
        let [addresses, buffers] = marks(&before);
        assert!(addresses > 0 && buffers > 0);
        let flag = BufferFlag { function: 1, offset: 52, mask: 1 };
        for (flag, length) in [(None, 1), (Some(flag), 3)] {
            let after = tailor(OBJECT, flag, [7, 8, 9]);
            let changed = before.iter().zip(&after).filter(|(old, new)| old != new).count();
            assert_eq!((marks(&after), changed), ([0, 0], 2 * addresses + length * buffers));
        }
    }
}
