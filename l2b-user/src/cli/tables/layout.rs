//! Lays cells out in columns. A table can have millions of rows, so they share one buffer.

use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};

use unicode_width::UnicodeWidthStr;

use crate::text::escape;

const GAP: usize = 2;
/// A wider cell pushes its own row along, so that one long name cannot widen every row.
const MAX_WIDTH: usize = 40;

/// Every cell is escaped, and a column that is empty in every row is left out.
pub struct Table<const N: usize> {
    headings: [&'static str; N],
    /// Zero for a column that is empty so far.
    widths: [usize; N],
    text: String,
    /// Each cell's length in `text`.
    lengths: Vec<[u32; N]>,
    /// Whether each byte of `text` takes one column of the terminal.
    ascii: bool,
}

/// A cell that may be empty.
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

impl<const N: usize> Table<N> {
    pub fn new(headings: [&'static str; N]) -> Self {
        Self { headings, widths: [0; N], text: String::new(), lengths: Vec::new(), ascii: true }
    }

    pub fn row(&mut self, cells: [&dyn Display; N]) {
        let start = self.text.len();
        let mut lengths = cells.map(|cell| {
            let before = self.text.len();
            _ = write!(self.text, "{cell}");
            self.text.len() - before
        });
        let mut widths = lengths;
        let written = self.text.as_bytes()[start..].iter();
        if !written.fold(true, |plain, octet| plain & (b' '..=b'~').contains(octet)) {
            self.text.truncate(start);
            let escaped = cells.map(|cell| escape(&cell.to_string()));
            lengths = escaped.each_ref().map(|cell| cell.len());
            widths = escaped.each_ref().map(|cell| cell.width());
            self.text.extend(escaped);
            self.ascii &= lengths == widths;
        }
        for (widest, width) in self.widths.iter_mut().zip(widths) {
            *widest = width.min(MAX_WIDTH).max(*widest);
        }
        self.lengths.push(lengths.map(|length| length as u32));
    }

    /// Prints the table, or `if_empty` in place of one with no rows.
    pub fn print(&self, out: &mut impl Write, if_empty: &str) -> io::Result<()> {
        if self.lengths.is_empty() {
            return writeln!(out, "{if_empty}");
        }
        let mut line = Vec::new();
        out.write_all(self.line(self.headings, &mut line))?;
        let mut rest = self.text.as_str();
        for lengths in &self.lengths {
            let cells = lengths.map(|length| {
                let cell;
                (cell, rest) = rest.split_at(length as usize);
                if cell.is_empty() { "-" } else { cell }
            });
            out.write_all(self.line(cells, &mut line))?;
        }
        Ok(())
    }

    fn line<'a>(&self, cells: [&str; N], line: &'a mut Vec<u8>) -> &'a [u8] {
        line.clear();
        let mut padding = 0;
        let columns = cells.into_iter().zip(self.widths).zip(self.headings);
        for ((cell, widest), heading) in columns.filter(|((_, widest), _)| *widest > 0) {
            line.resize(line.len() + padding, b' ');
            line.extend_from_slice(cell.as_bytes());
            let width = if self.ascii { cell.len() } else { cell.width() };
            padding = widest.max(heading.len()).saturating_sub(width) + GAP;
        }
        line.push(b'\n');
        line
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let mut table = Table::new(["NAME", "UNUSED", "N"]);
        table.row([&"東京", &"", &1]);
        table.row([&"a\n\u{9b}", &"", &""]);
        let mut printed = Vec::new();
        table.print(&mut printed, "nothing").unwrap();
        let expected = "NAME       N\n東京       1\na\\n\\u{9b}  -\n";
        assert_eq!(String::from_utf8(printed).unwrap(), expected);
    }
}
