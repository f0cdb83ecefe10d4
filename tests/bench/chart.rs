//! Draws each ratio against its target, as SVG.

use crate::figures::Figures;
use crate::report::{self, rounded};

const WIDTH: f64 = 760.0;
const ROW: f64 = 30.0;
const TOP: f64 = 56.0;
/// Where a result that just meets its target lies, and how far a factor of two moves it.
const TARGET: f64 = 490.0;
const DOUBLING: f64 = 110.0;
const MET: &str = "#1b7f5c";
const MISSED: &str = "#c2410c";

fn position(margin: f64) -> f64 {
    (TARGET + DOUBLING * margin.max(0.25).log2().min(2.2)).round()
}

fn label(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!("<text x=\"{x}\" y=\"{y}\" text-anchor=\"{anchor}\">{text}</text>\n")
}

fn line([x1, y1]: [f64; 2], [x2, y2]: [f64; 2], colour: &str, width: u32) -> String {
    format!("<path d=\"M{x1} {y1}L{x2} {y2}\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n")
}

pub fn svg(figures: &Figures) -> String {
    let bottom = TOP + ROW * report::ratios(figures).count() as f64;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {WIDTH} {}\" \
         font-family=\"sans-serif\" font-size=\"13\" fill=\"#222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n",
        bottom + 12.0
    );
    svg += &label(12.0, 22.0, "start", "Each ratio against its target: median and quartiles");
    let ticks = [
        (0.25, "4× short"),
        (0.5, "2× short"),
        (1.0, "target"),
        (2.0, "2× better"),
        (4.0, "4× better"),
    ];
    for (margin, name) in ticks {
        let (x, colour) = (position(margin), if margin == 1.0 { "#222" } else { "#ddd" });
        svg += &line([x, TOP], [x, bottom], colour, 1);
        svg += &label(x, TOP - 8.0, "middle", name);
    }
    for ((name, target, values), row) in report::ratios(figures).zip(0..) {
        let y = TOP + ROW * (f64::from(row) + 0.5);
        let [low, median, high] = values.map(|value| position(target.margin(value)));
        let colour = if target.margin(values[1]) >= 1.0 { MET } else { MISSED };
        svg += &label(12.0, y + 4.0, "start", name);
        svg += &label(150.0, y + 4.0, "end", &rounded(values[1]));
        svg += &label(162.0, y + 4.0, "start", &format!("({target})"));
        svg += &line([TARGET, y], [median, y], colour, 14);
        svg += &line([low, y], [high, y], "#222", 2);
    }
    svg + "</svg>\n"
}
