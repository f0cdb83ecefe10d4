//! Counts what a capture holds, to say what was skipped and why a result is empty.

use std::collections::BTreeMap;
use std::time::Duration;

use super::traffic::Traffic;

/// A message names this many kinds of traffic, and counts the rest together.
const KINDS_NAMED: usize = 8;

#[derive(Default)]
pub struct Census {
    pub lsps: u64,
    /// Hellos and sequence number PDUs.
    pub other_isis: u64,
    pub ospf: u64,
    /// LSPs and LSAs that a purge or a flush removed.
    pub withdrawn: usize,
    expiry: Option<Expiry>,
    skipped: BTreeMap<Traffic, Count>,
    /// Frames in which a routing packet was recognised and not read.
    unread: BTreeMap<Traffic, Count>,
}

struct Expiry {
    adverts: usize,
    /// The last frame before which any expired, and its time since the first frame.
    frame: u64,
    elapsed: Duration,
}

#[derive(Clone, Copy)]
struct Count {
    frames: u64,
    first: u64,
}

/// Sentences for standard error. Only a warning fails `--strict`.
#[derive(Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Census {
    pub fn skip(&mut self, frame: u64, traffic: Traffic, bytes: &[u8]) {
        self.count(frame, traffic, traffic.hides_routing(bytes));
    }

    pub fn count(&mut self, frame: u64, traffic: Traffic, routing: bool) {
        let add = |counts: &mut BTreeMap<Traffic, Count>, traffic| {
            let count = counts.entry(traffic).or_insert(Count { frames: 0, first: frame });
            *count = Count { frames: count.frames + 1, first: count.first.min(frame) };
        };
        add(&mut self.skipped, traffic.roughly());
        if routing {
            add(&mut self.unread, traffic);
        }
    }

    pub fn expire(&mut self, adverts: usize, frame: u64, elapsed: Duration) {
        if adverts > 0 {
            let earlier = self.expiry.as_ref().map_or(0, |expiry| expiry.adverts);
            self.expiry = Some(Expiry { adverts: earlier + adverts, frame, elapsed });
        }
    }

    /// `empty` says that the command has nothing to show.
    pub fn remarks(&self, empty: bool) -> Remarks {
        let mut remarks = Remarks::default();
        if let Some(unread) = list(self.unread.iter()) {
            remarks.warnings.push(format!(
                "routing packets were skipped, because l2b cannot read what carries them: \
                 {unread}; capture them on the router's own interface"
            ));
        }
        let wrapped = self.skipped.iter().filter(|(traffic, _)| traffic.wrapping().is_some());
        if empty {
            let nothing_read = self.lsps + self.other_isis + self.ospf == 0;
            let opaque = self.skipped.keys().any(|traffic| !traffic.is_plain());
            let suspect = nothing_read && opaque || wrapped.count() > 0;
            let list = if suspect { &mut remarks.warnings } else { &mut remarks.notes };
            list.push(self.why_empty());
        } else if let Some(wrapped) =
            list(wrapped.filter(|(traffic, _)| !self.unread.contains_key(traffic)))
        {
            remarks.notes.push(format!("l2b does not read what is inside {wrapped}"));
        }
        remarks
    }

    fn why_empty(&self) -> String {
        let read = [
            (self.lsps, "IS-IS LSP"),
            (self.other_isis, "IS-IS hello or sequence number PDU"),
            (self.ospf, "OSPF packet"),
        ];
        let read = read.into_iter().filter(|(count, _)| *count > 0);
        let read = read.map(|(count, what)| counted(count, what)).collect::<Vec<_>>().join(", ");
        let skipped = list(self.skipped.iter());
        let mut clauses = vec![match (read.is_empty(), &skipped) {
            (true, None) => "the capture has no frames".to_owned(),
            (true, Some(_)) => "no IS-IS or OSPF packet was read".to_owned(),
            (false, _) => format!("l2b read {read}"),
        }];
        if let Some(Expiry { adverts, frame, elapsed }) = &self.expiry {
            clauses.push(format!(
                "{adverts} of the LSPs and LSAs expired by frame {frame}, which is {} s after the \
                 first, so cut the capture before that frame to see them",
                elapsed.as_secs()
            ));
        }
        if self.withdrawn > 0 {
            clauses.push(format!("purges and flushes removed {}", self.withdrawn));
        }
        if !read.is_empty() && self.expiry.is_none() && self.withdrawn == 0 {
            clauses.push("that gave no valid, live LSP or LSA".to_owned());
        }
        clauses.extend(skipped.map(|skipped| format!("it skipped {skipped}")));
        format!("the result is empty: {}", clauses.join("; "))
    }
}

fn counted(count: u64, what: &str) -> String {
    format!("{count} {what}{}", if count == 1 { "" } else { "s" })
}

/// Wrappings first, and then the commonest. `None` if there is nothing to list.
fn list<'a>(counts: impl Iterator<Item = (&'a Traffic, &'a Count)>) -> Option<String> {
    let mut counts: Vec<_> = counts.collect();
    counts.sort_by_key(|(traffic, count)| {
        (traffic.wrapping().is_none(), std::cmp::Reverse(count.frames))
    });
    let describe = |(traffic, Count { frames, first }): &(&Traffic, &Count)| match frames {
        1 => format!("{traffic} (frame {first})"),
        _ => format!("{traffic} ({frames} frames, from frame {first})"),
    };
    let mut named: Vec<_> = counts.iter().take(KINDS_NAMED).map(describe).collect();
    let others: u64 = counts.iter().skip(KINDS_NAMED).map(|(_, count)| count.frames).sum();
    named.extend((others > 0).then(|| counted(others, "other frame")));
    (!named.is_empty()).then(|| named.join(", "))
}
