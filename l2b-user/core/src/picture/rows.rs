//! A bundle's members as the lines of a picture.

use super::{Link, Member, MemberEnd, either, speed};
use crate::model::LinkId;

/// One end of a [`Row`].
struct Side {
    link_id: LinkId,
    remote_id: Option<LinkId>,
    bandwidth_bps: Option<u64>,
    label: String,
}

impl From<&MemberEnd> for Side {
    fn from(end: &MemberEnd) -> Self {
        let label = match &end.labels[..] {
            [] => String::new(),
            [only] => only.to_string(),
            [first, rest @ ..] => format!("{first}+{}", rest.len()),
        };
        Self {
            link_id: end.link_id,
            remote_id: end.remote_id,
            bandwidth_bps: end.bandwidth_bps,
            label,
        }
    }
}

impl Side {
    fn far_end(&self) -> Option<Self> {
        let link_id = self.remote_id?;
        Some(Self { link_id, remote_id: None, bandwidth_bps: None, label: String::new() })
    }
}

/// A line of a bundle's picture. Each pair is left, then right.
pub struct Row {
    pub labels: [String; 2],
    pub ids: [String; 2],
    pub speed: String,
    /// The two ends are known to be one cable.
    pub joined: bool,
    pub flagged: bool,
}

impl Row {
    fn new(left: Option<Side>, right: Option<Side>, joined: bool, flagged: bool) -> Self {
        let sides = [left, right];
        let [a, b] = sides.each_ref().map(|side| side.as_ref()?.bandwidth_bps);
        let id = |side: &Side| match side.remote_id.filter(|_| !joined) {
            Some(remote) => format!("#{} (to #{remote})", side.link_id),
            None => format!("#{}", side.link_id),
        };
        Self {
            ids: sides.each_ref().map(|side| side.as_ref().map_or("?".to_owned(), id)),
            labels: sides.map(|side| side.map(|side| side.label).unwrap_or_default()),
            speed: either(a, b, speed).unwrap_or("?".to_owned()),
            joined,
            flagged,
        }
    }
}

impl Link {
    /// The members as a picture shows them, from `a` to `b` or the other way.
    pub(super) fn rows(&self, reversed: bool) -> Vec<Row> {
        let ends = |member: &'_ Member| {
            let ends = [member.a.as_ref(), member.b.as_ref()];
            if reversed { [ends[1], ends[0]] } else { ends }.map(|end| end.map(Side::from))
        };
        let (mut rows, mut left, mut right) = (Vec::new(), Vec::new(), Vec::new());
        let both_list = self.members.iter().any(|member| member.a.is_some())
            && self.members.iter().any(|member| member.b.is_some());
        for member in &self.members {
            let flagged = member.mismatch.is_some();
            match ends(member) {
                [Some(a), Some(b)] => rows.push(Row::new(Some(a), Some(b), true, flagged)),
                [Some(a), None] if both_list => left.push((a, flagged)),
                [None, Some(b)] if both_list => right.push((b, flagged)),
                [a, b] => {
                    let far = |end: &Option<Side>| end.as_ref().and_then(Side::far_end);
                    let (far_a, far_b) = (far(&b), far(&a));
                    let joined = far_a.is_some() || far_b.is_some();
                    rows.push(Row::new(a.or(far_a), b.or(far_b), joined, flagged));
                }
            }
        }
        // Members that nothing pairs stand side by side, with a gap between them.
        let (mut left, mut right) = (left.into_iter(), right.into_iter());
        while let ends @ ((Some(_), _) | (_, Some(_))) = (left.next(), right.next()) {
            let flagged = [&ends.0, &ends.1].into_iter().flatten().any(|(_, flagged)| *flagged);
            rows.push(Row::new(ends.0.map(|end| end.0), ends.1.map(|end| end.0), false, flagged));
        }
        rows
    }
}
