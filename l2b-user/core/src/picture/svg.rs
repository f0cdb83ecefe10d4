//! Draws the topology as an SVG file that refers to nothing outside itself.

use std::fmt::{self, Display, Formatter};

use unicode_width::UnicodeWidthStr;

use super::layout::{self, Layout, Place, Size};
use super::rows::Row;
use super::{Database, EMPTY, Link, Node, Topology, clip};

const MARGIN: f64 = 24.0;
const HEADING: f64 = 36.0;
const LINE: f64 = 18.0;
const PADDING: f64 = 10.0;
/// The advance of a monospace character, as a share of the font's size.
const ADVANCE: f64 = 0.61;
const FONT: f64 = 12.0;
const NAME_FONT: f64 = 15.0;
/// The length of the cable on each side of a member's speed.
const CABLE: f64 = 22.0;
/// The distance between the lines that meet one side of a node.
const PORT: f64 = 9.0;
const LONGEST_NAME: usize = 28;
const LEGEND: &str = "Each member: label, #link identifier, speed. Dotted: far end unknown.";
const STYLE: &str = "\
text{font-family:'DejaVu Sans Mono',Menlo,Consolas,monospace;font-size:12px;fill:#1f2933;text-anchor:middle}
.start{text-anchor:start}.end{text-anchor:end}.soft{fill:#5f6b7a}.label{fill:#1d4f91;font-weight:bold}
.name,.heading{font-size:15px;font-weight:bold}
.router{fill:#e3edf9;stroke:#1d4f91;stroke-width:1.5}.lan{fill:#eef1f4;stroke:#5f6b7a;stroke-width:1.5}
.absent{fill:#fff;stroke:#8793a1;stroke-dasharray:5 4}.card{fill:#fff;stroke:#b8c2cc}
path{fill:none;stroke:#8793a1;stroke-width:1.5}.bundle{stroke-width:5;stroke:#7fa1cc}
.cable{stroke:#2e7d4f;stroke-width:2}.loose{stroke:#8793a1;stroke-dasharray:2 3}
path.bad,rect.bad{stroke:#c62828}rect.card.bad{fill:#fff6f5}text.bad{fill:#c62828}";

pub struct Svg<'a>(pub &'a Topology);

/// Text as XML character data.
fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn width(text: &str, font: f64) -> f64 {
    text.width() as f64 * font * ADVANCE
}

fn text(out: &mut Formatter<'_>, class: &str, x: f64, y: f64, text: &str) -> fmt::Result {
    if text.is_empty() {
        return Ok(());
    }
    // `y` is the middle of the line; the baseline is lower.
    writeln!(out, r#"<text class="{class}" x="{x:.0}" y="{:.0}">{}</text>"#, y + 4.0, xml(text))
}

fn rectangle(out: &mut Formatter<'_>, class: &str, place: &Place, radius: f64) -> fmt::Result {
    let Size { width, height } = place.size;
    let (x, y) = (place.x - width / 2.0, place.y - height / 2.0);
    write!(out, r#"<rect class="{class}" x="{x:.0}" y="{y:.0}" "#)?;
    writeln!(out, r#"width="{width:.0}" height="{height:.0}" rx="{radius}"/>"#)
}

/// `class`, and the class for a fault if there is one.
fn marked(class: &str, bad: bool) -> String {
    if bad { format!("{class} bad") } else { class.to_owned() }
}

impl Display for Svg<'_> {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let drawings: Vec<Drawing<'_>> = self.0.databases.iter().map(Drawing::new).collect();
        let has_members =
            |database: &Database| database.links.iter().any(|link| !link.members.is_empty());
        let footer = match &self.0.databases[..] {
            [] => EMPTY,
            all if all.iter().any(has_members) => LEGEND,
            _ => "",
        };
        let widths = drawings
            .iter()
            .map(|drawing| drawing.layout.size.width.max(width(&drawing.heading, NAME_FONT)));
        let wide = widths.fold(width(footer, FONT), f64::max) + 2.0 * MARGIN;
        let step = |drawing: &Drawing<'_>| HEADING + drawing.layout.size.height + MARGIN;
        let high = drawings.iter().map(step).sum::<f64>()
            + MARGIN
            + if footer.is_empty() { 0.0 } else { LINE + PADDING };
        write!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{wide:.0}" height="{high:.0}" "#
        )?;
        writeln!(out, r#"viewBox="0 0 {wide:.0} {high:.0}">"#)?;
        writeln!(out, "<style>\n{STYLE}\n</style>")?;
        writeln!(out, r##"<rect width="100%" height="100%" fill="#fff"/>"##)?;
        let mut top = MARGIN;
        for drawing in &drawings {
            text(out, "heading start", MARGIN, top + 4.0, &drawing.heading)?;
            writeln!(out, r#"<g transform="translate({MARGIN} {:.0})">"#, top + HEADING)?;
            drawing.draw(out)?;
            writeln!(out, "</g>")?;
            top += step(drawing);
        }
        text(out, "soft start", MARGIN, top + 4.0, footer)?;
        writeln!(out, "</svg>")
    }
}

/// One database, laid out.
struct Drawing<'a> {
    heading: String,
    nodes: &'a [Node],
    links: Vec<(&'a Link, usize, usize)>,
    layout: Layout,
}

impl<'a> Drawing<'a> {
    fn new(database: &'a Database) -> Self {
        let mut links = database.joints();
        links.retain(|(_, a, b)| a != b);
        let mut degrees = vec![0.0; database.nodes.len()];
        links.iter().flat_map(|(_, a, b)| [*a, *b]).for_each(|node| degrees[node] += 1.0);
        let node_size = |(node, degree): (&Node, f64)| {
            let lines = node_lines(node);
            let widths = lines
                .iter()
                .map(|(class, line)| width(line, if *class == "name" { NAME_FONT } else { FONT }));
            let height = (lines.len() as f64 * LINE).max(degree * PORT) + 2.0 * PADDING;
            Size { width: widths.fold(0.0, f64::max) + 2.0 * PADDING + 4.0, height }
        };
        let nodes: Vec<Size> = database.nodes.iter().zip(degrees).map(node_size).collect();
        let cards: Vec<_> =
            links.iter().map(|(link, a, b)| (*a, *b, Card::new(link, false).size())).collect();
        let layout = layout::arrange(&nodes, &cards);
        Self { heading: database.summary(), nodes: &database.nodes, links, layout }
    }

    fn draw(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let Layout { places, routes, .. } = &self.layout;
        for (((link, ..), route), ports) in self.links.iter().zip(routes).zip(self.ports()) {
            let class =
                marked(if link.bundle { "bundle" } else { "plain" }, !link.mismatches.is_empty());
            write!(out, r#"<path class="{class}" d=""#)?;
            let mut pen = None;
            for (at, place) in route.iter().map(|at| &places[*at]).enumerate() {
                let end = [0, route.len() - 1].iter().position(|end| *end == at);
                let y = place.y + end.map_or(0.0, |end| ports[end]);
                let (left, right) = (place.x - place.lane / 2.0, place.x + place.lane / 2.0);
                match pen {
                    None => write!(out, "M{:.0} {y:.0}", place.x)?,
                    Some((x, from)) => {
                        let middle = (x + left) / 2.0;
                        write!(out, "C{middle:.0} {from:.0} {middle:.0} {y:.0} {left:.0} {y:.0}")?;
                    }
                }
                write!(out, "H{:.0}", if end == Some(1) { place.x } else { right })?;
                pen = Some((right, y));
            }
            writeln!(out, r#""/>"#)?;
        }
        for (((link, a, _), route), place) in
            self.links.iter().zip(routes).zip(&places[self.nodes.len()..])
        {
            let messages: String =
                link.mismatches.iter().map(|found| format!("\n{}", found.message)).collect();
            let [near, far] = [&link.a, &link.b].map(|end| {
                end.key.as_ref().map_or(end.name.clone(), |key| format!("{} ({key})", end.name))
            });
            writeln!(out, "<g><title>{}</title>", xml(&format!("{near} to {far}{messages}")))?;
            Card::new(link, route.first() != Some(a)).draw(out, place)?;
            writeln!(out, "</g>")?;
        }
        self.nodes.iter().zip(places).try_for_each(|(node, place)| draw_node(out, node, place))
    }

    /// For each link, how far from the middles of its left and right nodes it meets them.
    fn ports(&self) -> Vec<[f64; 2]> {
        let Layout { places, routes, .. } = &self.layout;
        let mut ends = Vec::new();
        for (link, route) in routes.iter().enumerate() {
            if let ([first, second, ..], [.., before, last]) = (&route[..], &route[..]) {
                ends.extend([
                    (*first, 0, places[*second].y, link),
                    (*last, 1, places[*before].y, link),
                ]);
            }
        }
        ends.sort_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)).then(a.2.total_cmp(&b.2)));
        let mut ports = vec![[0.0; 2]; routes.len()];
        for meeting in ends.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            for (rank, (_, side, _, link)) in meeting.iter().enumerate() {
                ports[*link][*side] = (rank as f64 - (meeting.len() - 1) as f64 / 2.0) * PORT;
            }
        }
        ports
    }
}

/// Each line of a node's box, with its class.
fn node_lines(node: &Node) -> Vec<(&'static str, String)> {
    let name = if node.lan { "LAN".to_owned() } else { clip(&node.name, LONGEST_NAME) };
    let id = (node.id != name).then(|| ("soft", node.id.clone()));
    let remark = node
        .remark()
        .map(|remark| (if node.advertised { "bad" } else { "soft" }, remark.to_owned()));
    [Some(("name", name)), id, remark].into_iter().flatten().collect()
}

fn draw_node(out: &mut Formatter<'_>, node: &Node, place: &Place) -> fmt::Result {
    writeln!(out, "<g><title>{}</title>", xml(&node.name))?;
    let class = match node {
        Node { advertised: false, .. } => "absent",
        Node { lan: true, .. } => "lan",
        _ => "router",
    };
    rectangle(out, class, place, if node.lan { 24.0 } else { 6.0 })?;
    let lines = node_lines(node);
    let top = place.y - (lines.len() - 1) as f64 * LINE / 2.0;
    for (at, (class, line)) in lines.iter().enumerate() {
        text(out, class, place.x, top + at as f64 * LINE, line)?;
    }
    writeln!(out, "</g>")
}

/// A link's label: what it is, a row for each member, and what is wrong.
struct Card {
    heading: String,
    rows: Vec<Row>,
    warnings: Vec<String>,
}

impl Card {
    fn new(link: &Link, reversed: bool) -> Self {
        let (left, right) = if reversed { (&link.b, &link.a) } else { (&link.a, &link.b) };
        let warnings = link.warnings().into_iter().map(|words| format!("! {words}")).collect();
        Self { heading: link.summary_from(left, right), rows: link.rows(reversed), warnings }
    }

    /// The widths of the speeds, the identifiers and the labels, each with the space beside it.
    fn columns(&self) -> [f64; 3] {
        let widest = |cells: fn(&Row) -> &[String]| {
            self.rows.iter().flat_map(cells).map(|cell| width(cell, FONT) + 8.0).fold(0.0, f64::max)
        };
        [
            widest(|row| std::slice::from_ref(&row.speed)),
            widest(|row| &row.ids),
            widest(|row| &row.labels),
        ]
    }

    fn size(&self) -> Size {
        let [speed, id, label] = self.columns();
        let lines = self.warnings.iter().chain([&self.heading]).map(|line| width(line, FONT));
        let count = 1 + self.rows.len() + self.warnings.len();
        Size {
            width: lines.fold(speed + 2.0 * (CABLE + id + label), f64::max) + 2.0 * PADDING,
            height: count as f64 * LINE + if count == 1 { 4.0 } else { PADDING },
        }
    }

    fn draw(&self, out: &mut Formatter<'_>, place: &Place) -> fmt::Result {
        rectangle(out, &marked("card", !self.warnings.is_empty()), place, 6.0)?;
        let [speed, id, label] = self.columns();
        let mut y = place.y - (self.rows.len() + self.warnings.len()) as f64 * LINE / 2.0;
        text(out, "soft", place.x, y, &self.heading)?;
        let cable_end = place.size.width / 2.0 - PADDING - label - id;
        for row in &self.rows {
            y += LINE;
            text(out, &marked("speed", row.flagged), place.x, y, &row.speed)?;
            for (side, (sign, anchor)) in [(-1.0, "end"), (1.0, "start")].into_iter().enumerate() {
                let x = |offset: f64| place.x + sign * offset;
                let class = marked(if row.joined { "cable" } else { "loose" }, row.flagged);
                writeln!(
                    out,
                    r#"<path class="{class}" d="M{:.0} {y:.0}H{:.0}"/>"#,
                    x(speed / 2.0),
                    x(cable_end)
                )?;
                text(out, &marked(anchor, row.flagged), x(cable_end + 4.0), y, &row.ids[side])?;
                text(
                    out,
                    &format!("label {anchor}"),
                    x(cable_end + id + 6.0),
                    y,
                    &row.labels[side],
                )?;
            }
        }
        self.warnings.iter().try_for_each(|warning| {
            y += LINE;
            text(out, "bad", place.x, y, warning)
        })
    }
}
