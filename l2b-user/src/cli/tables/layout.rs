//! Lays cells out in columns. A table can have millions of rows, so they share one buffer.

use std::fmt::{self, Display};
use std::io::{self, Write};

use l2b_core::text::escape;
use unicode_width::UnicodeWidthStr;

const GAP: usize = 2;
/// A wider cell pushes its own row along, so that one long name cannot widen every row.
const MAX_WIDTH: usize = 40;
/// Control characters, which no escaped cell holds.
const END: u8 = b'\t';
const DITTO: u8 = 0;

/// All but `Shown` are shortcuts past `fmt`, for the tables that grow with the database.
#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Shown(&'a dyn Display),
    Text(&'a str),
    Number(u64),
    /// A value, and how many digits follow its `0x`.
    Hex(u32, u32),
    Empty,
    /// The same as in the row above.
    Ditto,
}

impl<'a> Cell<'a> {
    pub fn optional(value: &'a Option<impl Display>) -> Self {
        value.as_ref().map_or(Self::Empty, |value| Self::Shown(value))
    }

    pub fn or_ditto(self, same: bool) -> Self {
        if same { Self::Ditto } else { self }
    }

    /// Appends the cell's text, escaped, and returns its width.
    pub fn write(self, text: &mut Vec<u8>) -> usize {
        let start = text.len();
        match self {
            Self::Empty | Self::Ditto => return 0,
            Self::Shown(value) => _ = write!(text, "{value}"),
            Self::Text(value) => text.extend(value.as_bytes()),
            Self::Number(value) => text.extend(itoa::Buffer::new().format(value).as_bytes()),
            Self::Hex(value, digits) => {
                let digit = |at| b"0123456789abcdef"[(value >> (4 * at) & 0xf) as usize];
                text.extend(b"0x");
                text.extend((0..digits).rev().map(digit));
            }
        }
        if text[start..].iter().all(|octet| (b' '..=b'~').contains(octet)) {
            return text.len() - start;
        }
        let escaped = escape(&String::from_utf8_lossy(&text.split_off(start)));
        text.extend(escaped.as_bytes());
        escaped.width()
    }
}

pub fn optional(value: Option<impl Display>) -> impl Display {
    fmt::from_fn(move |out| value.as_ref().map_or(Ok(()), |value| value.fmt(out)))
}

pub fn joined<T: Display>(items: impl Iterator<Item = T> + Clone, separator: &str) -> impl Display {
    fmt::from_fn(move |out| {
        items.clone().enumerate().try_for_each(|(at, item)| {
            out.write_str(if at == 0 { "" } else { separator })?;
            item.fmt(out)
        })
    })
}

/// A column that is empty in every row is left out.
pub struct Table<const N: usize> {
    headings: [&'static str; N],
    /// Zero for a column that is empty so far.
    widths: [usize; N],
    /// Each cell is its text and [`END`], or [`DITTO`] alone.
    cells: Vec<u8>,
}

impl<const N: usize> Table<N> {
    pub fn new(headings: [&'static str; N]) -> Self {
        Self { headings, widths: [0; N], cells: Vec::new() }
    }

    pub fn row(&mut self, cells: [&dyn Display; N]) {
        self.cells(&cells.map(Cell::Shown));
    }

    pub fn cells(&mut self, cells: &[Cell<'_>; N]) {
        for (cell, widest) in cells.iter().zip(&mut self.widths) {
            match cell {
                Cell::Ditto => self.cells.push(DITTO),
                Cell::Empty => self.cells.push(END),
                _ => {
                    *widest = cell.write(&mut self.cells).min(MAX_WIDTH).max(*widest);
                    self.cells.push(END);
                }
            }
        }
    }

    /// Prints the table, or `if_empty` in place of one with no rows.
    pub fn print(self, out: &mut impl Write, if_empty: &str) -> io::Result<()> {
        Self::print_as_one(&[self], out, if_empty)
    }

    /// Prints the parts of a table that was filled on several threads.
    pub fn print_as_one(parts: &[Self], out: &mut impl Write, if_empty: &str) -> io::Result<()> {
        let Some(Self { headings, .. }) = parts.iter().find(|part| !part.cells.is_empty()) else {
            return writeln!(out, "{if_empty}");
        };
        let widest = |at: usize| parts.iter().map(|part| part.widths[at]).max().unwrap_or(0);
        let shown = (0..N).filter(|at| widest(*at) > 0);
        let columns: Vec<_> = shown.map(|at| (at, widest(at).max(headings[at].len()))).collect();
        let mut row = headings.map(|heading| (heading.as_bytes(), heading.len()));
        print_row(out, &row, &columns)?;
        for part in parts {
            let (mut rest, ascii) = (part.cells.as_slice(), part.cells.is_ascii());
            while !rest.is_empty() {
                for cell in &mut row {
                    let end = rest.iter().position(|octet| *octet <= END).unwrap_or_default();
                    match &rest[..=end] {
                        [DITTO] => {}
                        [END] => *cell = (b"-", 1),
                        _ if ascii => *cell = (&rest[..end], end),
                        _ => *cell = (&rest[..end], String::from_utf8_lossy(&rest[..end]).width()),
                    }
                    rest = &rest[end + 1..];
                }
                print_row(out, &row, &columns)?;
            }
        }
        Ok(())
    }
}

/// `row` has each cell's text and width, and `columns` the position and width of those shown.
fn print_row(
    out: &mut impl Write,
    row: &[(&[u8], usize)],
    columns: &[(usize, usize)],
) -> io::Result<()> {
    let mut padding = 0;
    for (at, widest) in columns {
        let (text, width) = row[*at];
        out.write_all(&const { [b' '; MAX_WIDTH + GAP] }.as_slice()[..padding])?;
        out.write_all(text)?;
        padding = widest.saturating_sub(width) + GAP;
    }
    out.write_all(b"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let [mut first, mut second] = [(); 2].map(|()| Table::new(["NAME", "UNUSED", "N"]));
        first.row([&"東京", &"", &1]);
        first.cells(&[Cell::Ditto, Cell::Empty, Cell::Hex(0xab, 4)]);
        second.row([&"\t\0\u{9b}", &"", &""]);
        let mut printed = Vec::new();
        Table::print_as_one(&[first, second], &mut printed, "nothing").unwrap();
        let expected = "NAME        N\n東京        1\n東京        0x00ab\n\\t\\0\\u{9b}  -\n";
        assert_eq!(String::from_utf8(printed).unwrap(), expected);
    }
}
