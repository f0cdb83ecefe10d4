//! Places nodes in columns, with each link's label in a column between its ends.
//!
//! This is Sugiyama's method: assign columns, order each to avoid crossings, then straighten.
//! Every step is a fixed number of passes over the graph.

use std::collections::VecDeque;

const COLUMN_GAP: f64 = 40.0;
const WIDEST_COLUMN_GAP: f64 = 200.0;
const ROW_GAP: f64 = 18.0;
const SWEEPS: usize = 8;
/// A link over more columns than this is drawn straight, and gets no lane between the boxes.
const LONGEST_LANE: usize = 17;
/// Up to this many nodes and links together, every node is tried as the leftmost.
const SMALL: usize = 160;

#[derive(Clone, Copy, Debug, Default)]
pub struct Size {
    pub width: f64,
    pub height: f64,
}

/// A box, by its centre.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    pub x: f64,
    pub y: f64,
    pub size: Size,
    /// The width of its column.
    pub lane: f64,
}

pub struct Layout {
    /// The nodes, then the links' labels, then the points that links pass through.
    pub places: Vec<Place>,
    /// For each link, the places on it from left to right, with its nodes at the ends.
    pub routes: Vec<Vec<usize>>,
    pub size: Size,
}

/// Boxes in columns, and the lines between neighbouring columns.
struct Grid {
    sizes: Vec<Size>,
    columns: Vec<Vec<usize>>,
    /// For each box, those that it is joined to on the left and on the right.
    joined: Vec<[Vec<usize>; 2]>,
    component: Vec<usize>,
    routes: Vec<Vec<usize>>,
}

/// Each link is its two nodes, which differ, and the size of its label.
pub fn arrange(nodes: &[Size], links: &[(usize, usize, Size)]) -> Layout {
    let small = nodes.len() + links.len() <= SMALL;
    let grids = (0..if small { nodes.len().max(1) } else { 1 }).map(|root| {
        let mut grid = Grid::new(nodes, links, root);
        grid.order();
        grid
    });
    let best = grids.min_by_key(|grid| if small { grid.untidiness() } else { 0 });
    best.unwrap_or_else(|| Grid::new(nodes, links, 0)).place()
}

/// Each node's component and rank, in breadth-first order. Neighbours never share a rank.
fn ranks(count: usize, links: &[(usize, usize, Size)], root: usize) -> Vec<(usize, usize, usize)> {
    let mut neighbors = vec![Vec::new(); count];
    for (a, b, _) in links {
        neighbors[*a].push(*b);
        neighbors[*b].push(*a);
    }
    let (mut rank, mut seen, mut order) = (vec![None; count], vec![false; count], Vec::new());
    for (component, start) in (root..count).chain(0..root).enumerate() {
        if std::mem::replace(&mut seen[start], true) {
            continue;
        }
        let mut queue = VecDeque::from([(start, 0)]);
        while let Some((node, least)) = queue.pop_front() {
            let mut taken: Vec<usize> = neighbors[node].iter().filter_map(|at| rank[*at]).collect();
            taken.sort_unstable();
            let free =
                taken.into_iter().fold(least, |free, taken| free + usize::from(taken == free));
            rank[node] = Some(free);
            order.push((node, component, free));
            let new = neighbors[node].iter().filter(|at| !std::mem::replace(&mut seen[**at], true));
            queue.extend(new.map(|at| (*at, free + 1)));
        }
    }
    order
}

impl Grid {
    fn new(nodes: &[Size], links: &[(usize, usize, Size)], root: usize) -> Self {
        let mut sizes: Vec<Size> =
            nodes.iter().copied().chain(links.iter().map(|link| link.2)).collect();
        let order = ranks(nodes.len(), links, root);
        let depth = order.iter().map(|(.., rank)| 2 * rank + 1).max().unwrap_or(0);
        let mut columns = vec![Vec::new(); depth];
        let (mut column, mut component) = (vec![0; nodes.len()], vec![0; sizes.len()]);
        for (node, part, rank) in order {
            (column[node], component[node]) = (2 * rank, part);
            columns[2 * rank].push(node);
        }
        let mut routes = Vec::new();
        for (label, (a, b, _)) in (nodes.len()..).zip(links) {
            let (left, right) = if column[*a] < column[*b] { (*a, *b) } else { (*b, *a) };
            let between = column[left] + 1..column[right];
            let middle = between.start + between.len() / 4 * 2;
            let mut route = vec![left];
            component[label] = component[left];
            for at in if between.len() <= LONGEST_LANE { between } else { middle..middle + 1 } {
                let place = if at == middle { label } else { sizes.len() };
                if at != middle {
                    sizes.push(Size::default());
                    component.push(component[left]);
                }
                columns[at].push(place);
                route.push(place);
            }
            route.push(right);
            routes.push(route);
        }
        let mut joined = vec![[Vec::new(), Vec::new()]; sizes.len()];
        for pair in routes.iter().flat_map(|route| route.windows(2)) {
            joined[pair[0]][1].push(pair[1]);
            joined[pair[1]][0].push(pair[0]);
        }
        Self { sizes, columns, joined, component, routes }
    }

    /// Sorts each column by the mean position of its boxes' neighbours, from each side in turn.
    fn order(&mut self) {
        let mut position = vec![0.0; self.sizes.len()];
        let count = self.columns.len();
        for sweep in 0..=SWEEPS {
            let side = sweep % 2;
            for at in (0..count).map(|at| if side == 0 { at } else { count - 1 - at }) {
                let column = &mut self.columns[at];
                // A box with no neighbour on this side follows those on the other.
                let key = |place: usize| {
                    let [near, far] = [side, 1 - side].map(|side| &self.joined[place][side]);
                    mean(near, &position).or(mean(far, &position)).unwrap_or(position[place])
                };
                let mut keyed: Vec<_> =
                    column.iter().map(|at| (self.component[*at], key(*at), *at)).collect();
                // A tie between nodes often hides a crossing that the other order would undo.
                if sweep % 4 == 2 && at % 2 == 0 {
                    keyed.reverse();
                }
                keyed.sort_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
                for (rank, (.., place)) in keyed.into_iter().enumerate() {
                    column[rank] = place;
                    position[place] = rank as f64 - column.len() as f64 / 2.0;
                }
            }
        }
    }

    /// Crossings weigh most, then the points that links bend at, then the tallest column.
    fn untidiness(&self) -> usize {
        let mut rank = vec![0; self.sizes.len()];
        self.columns
            .iter()
            .flat_map(|column| column.iter().enumerate())
            .for_each(|(at, place)| rank[*place] = at);
        let crossings = |column: &Vec<usize>| {
            let ends: Vec<(usize, usize)> = (column.iter())
                .flat_map(|left| {
                    self.joined[*left][1].iter().map(|right| (rank[*left], rank[*right]))
                })
                .collect();
            let crossed =
                |a: &(usize, usize)| ends.iter().filter(|b| a.0 < b.0 && a.1 > b.1).count();
            ends.iter().map(crossed).sum::<usize>()
        };
        let tallest = self.columns.iter().map(Vec::len).max().unwrap_or(0);
        4 * self.columns.iter().map(crossings).sum::<usize>() + self.sizes.len() + tallest
    }

    fn place(self) -> Layout {
        let mut y = vec![0.0; self.sizes.len()];
        let count = self.columns.len();
        for sweep in 0..4 * SWEEPS {
            for at in (0..count).map(|at| if sweep % 2 == 0 { at } else { count - 1 - at }) {
                let wanted = |place: &usize| {
                    let [left, right] = self.joined[*place].each_ref().map(|side| mean(side, &y));
                    left.zip(right)
                        .map(|(a, b)| (a + b) / 2.0)
                        .or(left)
                        .or(right)
                        .unwrap_or(y[*place])
                };
                let wanted: Vec<f64> = self.columns[at].iter().map(wanted).collect();
                self.spread(&self.columns[at], &wanted, &mut y);
            }
        }
        let edges = |sign: f64| {
            self.sizes.iter().zip(&y).map(move |(size, y)| y + sign * size.height / 2.0)
        };
        let top = edges(-1.0).reduce(f64::min).unwrap_or(0.0);
        let height = edges(1.0).fold(top, f64::max) - top;
        let (mut places, mut width) = (vec![Place::default(); y.len()], 0.0);
        for column in &self.columns {
            let lane = column.iter().map(|at| self.sizes[*at].width).fold(0.0, f64::max);
            // Steep lines need more room to be told apart.
            let rises = column
                .iter()
                .flat_map(|at| self.joined[*at][0].iter().map(|left| (y[*left] - y[*at]).abs()));
            let gap =
                rises.reduce(f64::max).map(|rise| (COLUMN_GAP + rise / 4.0).min(WIDEST_COLUMN_GAP));
            width += gap.unwrap_or(0.0);
            for at in column {
                places[*at] =
                    Place { x: width + lane / 2.0, y: y[*at] - top, size: self.sizes[*at], lane };
            }
            width += lane;
        }
        Layout { places, routes: self.routes, size: Size { width, height } }
    }

    /// Puts a column's boxes as near to where they are `wanted` as they can be without touching.
    /// Boxes that would touch move as one block (the pool-adjacent-violators algorithm).
    fn spread(&self, column: &[usize], wanted: &[f64], y: &mut [f64]) {
        let (mut offsets, mut filled) = (Vec::new(), 0.0);
        let mut blocks: Vec<(f64, usize)> = Vec::new();
        for (place, wanted) in column.iter().zip(wanted) {
            let height = self.sizes[*place].height + ROW_GAP;
            let offset = filled + height / 2.0;
            offsets.push(offset);
            filled += height;
            let (mut sum, mut count) = (wanted - offset, 1);
            while let Some(above) =
                blocks.pop_if(|above| above.0 / above.1 as f64 > sum / count as f64)
            {
                (sum, count) = (sum + above.0, count + above.1);
            }
            blocks.push((sum, count));
        }
        let shifts = blocks
            .into_iter()
            .flat_map(|(sum, count)| std::iter::repeat_n(sum / count as f64, count));
        for ((place, offset), shift) in column.iter().zip(offsets).zip(shifts) {
            y[*place] = offset + shift;
        }
    }
}

fn mean(places: &[usize], of: &[f64]) -> Option<f64> {
    (!places.is_empty()).then(|| places.iter().map(|at| of[*at]).sum::<f64>() / places.len() as f64)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config())]

        #[test]
        fn no_box_touches_another_or_leaves_the_picture(
            count in 2..10usize,
            pairs in prop::collection::vec((0..10usize, 0..10usize, 10.0..200.0), 0..16),
        ) {
            let links: Vec<_> = (pairs.into_iter())
                .map(|(a, b, height)| (a % count, b % count, Size { width: 250.0, height }))
                .filter(|(a, b, _)| a != b)
                .collect();
            let layout = arrange(&vec![Size { width: 100.0, height: 50.0 }; count], &links);
            let boxes = &layout.places[..count + links.len()];
            for (at, a) in boxes.iter().enumerate() {
                let inside = |centre: f64, extent: f64, all: f64| {
                    centre - extent / 2.0 > -0.01 && centre + extent / 2.0 < all + 0.01
                };
                prop_assert!(inside(a.x, a.size.width, layout.size.width));
                prop_assert!(inside(a.y, a.size.height, layout.size.height));
                for b in &boxes[..at] {
                    prop_assert!(
                        (a.x - b.x).abs() > (a.size.width + b.size.width) / 2.0
                            || (a.y - b.y).abs() > (a.size.height + b.size.height) / 2.0
                    );
                }
            }
        }
    }
}
