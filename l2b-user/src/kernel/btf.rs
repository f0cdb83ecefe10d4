//! Finds fields, constants and functions in the kernel's own BTF. Rust's BPF compiler emits no CO-RE
//! relocations, so the agent hands its programs what it finds here.
//!
//! The format is in the kernel's Documentation/bpf/btf.rst. No input makes this panic.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};

use super::netlink::field;

pub const PATH: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const FUNCTION: u32 = 12;
/// The size of `struct btf_type`, and of `struct btf_member`.
const RECORD: usize = 12;
/// How far to look into structures and unions that have no name.
const DEPTH: u32 = 4;

pub struct Btf {
    types: Vec<u8>,
    /// The names that can be asked for, with their places among the strings.
    names: Vec<(u32, &'static str)>,
}

struct Type<'a> {
    name: u32,
    kind: u32,
    /// What follows the common record. For a structure, these are its members.
    rest: &'a [u8],
}

impl Btf {
    /// Only `names` can be asked for. The strings and the types are never in memory together, since
    /// that would be the peak of a small router's agent.
    pub fn read(mut file: impl Read + Seek, names: &[&'static str]) -> io::Result<Self> {
        let mut section = |at: u64, length: u32| -> io::Result<Vec<u8>> {
            let mut bytes = Vec::new();
            bytes.try_reserve_exact(length as usize)?;
            file.seek(SeekFrom::Start(at))?;
            (&mut file).take(length.into()).read_to_end(&mut bytes)?;
            if bytes.len() == length as usize {
                Ok(bytes)
            } else {
                Err(ErrorKind::UnexpectedEof.into())
            }
        };
        let start = section(0, 24)?;
        let fields =
            field::<[u32; 5]>(&start, 4).filter(|_| field::<u16>(&start, 0) == Some(MAGIC));
        let [header, types_at, types, strings_at, strings] =
            fields.ok_or(ErrorKind::InvalidData)?;
        let (mut found, mut at) = (Vec::new(), 0);
        for string in
            section(u64::from(header) + u64::from(strings_at), strings)?.split(|it| *it == 0)
        {
            found.extend(
                names.iter().find(|name| name.as_bytes() == string).map(|name| (at as u32, *name)),
            );
            at += string.len() + 1;
        }
        Ok(Self { types: section(u64::from(header) + u64::from(types_at), types)?, names: found })
    }

    /// In octets from the start of `struct structure`.
    pub fn offset(&self, structure: &str, member: &str) -> Option<u64> {
        let found =
            self.types().find(|it| it.kind == STRUCT && self.is_named(it.name, structure))?;
        self.offset_within(&found, member, DEPTH)
    }

    /// The ID by which a program calls a function of the kernel.
    pub fn function(&self, name: &str) -> Option<u32> {
        let at = self.types().position(|it| it.kind == FUNCTION && self.is_named(it.name, name))?;
        u32::try_from(at + 1).ok()
    }

    /// The value of an enumeration's constant.
    pub fn constant(&self, name: &str) -> Option<u32> {
        let constants = self.types().filter(|it| it.kind == ENUM).flat_map(|it| it.rest.chunks(8));
        let mut constants = constants.filter_map(|it| field::<[u32; 2]>(it, 0));
        constants.find(|[at, _]| self.is_named(*at, name)).map(|[_, value]| value)
    }

    fn offset_within(&self, outer: &Type<'_>, member: &str, depth: u32) -> Option<u64> {
        let members = || outer.rest.chunks(RECORD).filter_map(|it| field::<[u32; 3]>(it, 0));
        // The top octet may hold a bit field's width.
        let octets = |bits: u32| u64::from(bits & 0xff_ffff) / 8;
        if let Some([.., bits]) = members().find(|[name, ..]| self.is_named(*name, member)) {
            return Some(octets(bits));
        }
        members().filter(|[name, ..]| *name == 0).find_map(|[_, id, bits]| {
            let inner = self.types().nth(id.checked_sub(1)? as usize)?;
            matches!(inner.kind, STRUCT | UNION).then_some(())?;
            Some(octets(bits) + self.offset_within(&inner, member, depth.checked_sub(1)?)?)
        })
    }

    fn is_named(&self, at: u32, name: &str) -> bool {
        self.names.iter().any(|known| known.0 == at && known.1 == name)
    }

    /// In the order of their IDs, which start at 1. It ends early at a kind that is newer than l2b.
    fn types(&self) -> impl Iterator<Item = Type<'_>> {
        let mut bytes = &self.types[..];
        std::iter::from_fn(move || {
            let [name, info, _] = field::<[u32; 3]>(bytes, 0)?;
            let (kind, count) = (info >> 24 & 0x1f, (info & 0xffff) as usize);
            let length = match kind {
                2 | 7..=12 | 16 | 18 => 0,
                1 | 14 | 17 => 4,
                3 => 12,
                6 | 13 => 8 * count,
                STRUCT | UNION | 15 | 19 => 12 * count,
                _ => return None,
            };
            let (rest, next) = bytes.get(RECORD..)?.split_at_checked(length)?;
            bytes = next;
            Some(Type { name, kind, rest })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct dev { int a; union { int b; }; }`, with the union at octet 8; `enum { a = 9 }`; `b()`.
    fn sample() -> Vec<u8> {
        let types: [&[u32]; 5] = [
            &[0, 1 << 24, 4, 32],
            &[1, STRUCT << 24 | 2, 12, 5, 1, 32, 0, 3, 64],
            &[0, UNION << 24 | 1, 4, 7, 1, 0],
            &[0, ENUM << 24 | 1, 4, 5, 9],
            &[7, FUNCTION << 24, 0],
        ];
        let (types, strings) = (types.concat(), b"\0dev\0a\0b\0");
        let length = 4 * types.len() as u32;
        let words = [&[24, 0, length, length, strings.len() as u32], &types[..]].concat();
        [&MAGIC.to_ne_bytes(), &[1, 0], bytemuck::cast_slice(&words), &strings[..]].concat()
    }

    fn read(bytes: &[u8]) -> Option<Btf> {
        Btf::read(io::Cursor::new(bytes), &["dev", "de", "a", "b", "c"]).ok()
    }

    #[test]
    fn a_field_is_found_also_in_a_union_without_a_name() {
        let bytes = sample();
        let btf = read(&bytes).unwrap();
        assert_eq!(["a", "b", "c"].map(|name| btf.offset("dev", name)), [Some(4), Some(8), None]);
        assert_eq!(btf.offset("de", "a"), None);
    }

    #[test]
    fn constants_and_functions_are_not_taken_for_each_other() {
        let bytes = sample();
        let btf = read(&bytes).unwrap();
        assert_eq!(["a", "b"].map(|name| btf.constant(name)), [Some(9), None]);
        assert_eq!(["a", "b"].map(|name| btf.function(name)), [None, Some(5)]);
    }

    #[test]
    fn damage_gives_no_answer_or_one_within_range() {
        for (at, value) in (0..sample().len()).flat_map(|at| [0, 2, 0xff].map(|it| (at, it))) {
            let mut bytes = sample();
            assert!(read(&bytes[..at]).is_none());
            bytes[at] = value;
            assert!(read(&bytes).and_then(|btf| btf.offset("dev", "b")) < Some(1 << 24));
        }
    }
}
