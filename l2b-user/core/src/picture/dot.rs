//! The topology in Graphviz's DOT language.

use std::fmt::{self, Display, Formatter, Write};

use super::{Database, Link, Topology, clip};

const LONGEST_NAME: usize = 40;
const RED: &str = "#c62828";

pub struct Dot<'a>(pub &'a Topology);

/// A quoted string with one line for each of these. No character in them has any other effect.
fn quoted(lines: impl IntoIterator<Item: AsRef<str>>) -> String {
    // Graphviz reads entities even in a plain label.
    let escape = |line: &str| line.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;");
    let lines: Vec<String> = lines.into_iter().map(|line| escape(line.as_ref())).collect();
    // Graphviz limits a string to 16 KiB, and joins strings that have a plus between them.
    let pieces: Vec<String> = lines.chunks(64).map(|lines| lines.join("\\n")).collect();
    format!("\"{}\"", pieces.join("\\n\" + \""))
}

impl Display for Dot<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        out.write_str(concat!(
            "graph l2b {\n",
            "  graph [rankdir=LR, nodesep=0.4, fontname=\"sans-serif\", labeljust=l];\n",
            "  node [shape=box, style=\"rounded,filled\", fillcolor=\"#e3edf9\", color=\"#2b5797\", ",
            "fontname=\"sans-serif\"];\n",
            "  edge [color=\"#607080\", fontname=\"monospace\", fontsize=10];\n",
        ))?;
        self.0.databases.iter().enumerate().try_for_each(|(at, each)| database(out, at, each))?;
        out.write_str("}\n")
    }
}

fn database(out: &mut Formatter<'_>, number: usize, database: &Database) -> fmt::Result {
    writeln!(out, "  subgraph cluster_{number} {{")?;
    writeln!(
        out,
        "    label={};\n    color=\"#c8d0d8\";\n    margin=24;",
        quoted([database.summary()])
    )?;
    for (at, node) in database.nodes.iter().enumerate() {
        let name = clip(&node.name, LONGEST_NAME);
        let id = Some(node.id.as_str()).filter(|id| !node.lan && *id != name);
        let label = quoted([Some(name.as_str()), id, node.remark()].into_iter().flatten());
        write!(out, "    n{number}_{at} [label={label}")?;
        if node.lan {
            out.write_str(", shape=ellipse, fillcolor=\"#eef1f4\", color=\"#607080\"")?;
        }
        if !node.advertised {
            out.write_str(", style=\"rounded,dashed\"")?;
        }
        out.write_str("];\n")?;
    }
    for (link, a, b) in database.joints() {
        write!(out, "    n{number}_{a} -- n{number}_{b} [label={}", quoted(lines(link)))?;
        if link.bundle {
            out.write_str(", penwidth=4")?;
        }
        if !link.mismatches.is_empty() {
            write!(out, ", color=\"{RED}\", fontcolor=\"{RED}\"")?;
        }
        out.write_str("];\n")?;
    }
    out.write_str("  }\n")
}

fn lines(link: &Link) -> Vec<String> {
    let mut lines = vec![link.summary()];
    if !link.members.is_empty() {
        // Graphviz may put either end on the left.
        let [a, b] = [&link.a, &link.b].map(|end| clip(&end.name, LONGEST_NAME));
        lines.push(format!("{a} to {b}:"));
    }
    for row in link.rows(false) {
        let ([label, far_label], [id, far_id]) = (&row.labels, &row.ids);
        let wire = if row.joined { "--" } else { ".." };
        let mut line = format!("{label} {id} {wire} {} {wire} {far_id} {far_label}", row.speed);
        if row.flagged {
            _ = line.write_str(" !");
        }
        lines.push(line.trim().to_owned());
    }
    lines.extend(link.warnings().into_iter().map(|words| format!("! {words}")));
    // Graphviz draws a thick edge through a label's last line.
    lines.extend(link.bundle.then(|| " ".to_owned()));
    lines
}
