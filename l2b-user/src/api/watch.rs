//! `/v1/watch`: a snapshot and then each change, one JSON object a line.

use std::iter::once;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use futures_util::{Stream, StreamExt, stream};
use l2b_core::database::Change;
use l2b_core::model::Member;
use l2b_core::problem::Problem;
use serde::Serialize;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;

use super::{Error, json};
use crate::api::Handle;
use crate::api::status::{Event, FibRow};

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
enum Line {
    SnapshotBegin,
    Member {
        member: Member,
    },
    Label {
        label: FibRow,
    },
    SnapshotEnd,
    MemberAdded {
        member: Member,
    },
    MemberChanged {
        member: Member,
    },
    MemberRemoved {
        member: Member,
    },
    LabelAdded {
        label: FibRow,
    },
    LabelChanged {
        label: FibRow,
    },
    LabelRemoved {
        label: FibRow,
    },
    Problem {
        problem: Problem,
    },
    /// Changes were lost. The stream ends here.
    Restart,
}

impl From<Event> for Line {
    fn from(event: Event) -> Self {
        match event {
            Event::Member(Change::Added(member)) => Self::MemberAdded { member },
            Event::Member(Change::Changed(member)) => Self::MemberChanged { member },
            Event::Member(Change::Removed(member)) => Self::MemberRemoved { member },
            Event::LabelAdded(label) => Self::LabelAdded { label },
            Event::LabelChanged(label) => Self::LabelChanged { label },
            Event::LabelRemoved(label) => Self::LabelRemoved { label },
            Event::Problem(problem) => Self::Problem { problem },
        }
    }
}

pub async fn stream(State(agent): State<Handle>) -> Result<impl IntoResponse, Error> {
    let (view, fib, events) = agent.watch().await?;
    let members = view.routers.into_iter().flat_map(|router| router.members());
    let snapshot = once(Line::SnapshotBegin)
        .chain(members.map(|member| Line::Member { member }))
        .chain(fib.into_iter().map(|label| Line::Label { label }))
        .chain(once(Line::SnapshotEnd));
    let body = Body::from_stream(stream::iter(json::lines(snapshot)).chain(changes(events)));
    Ok(([(CONTENT_TYPE, "application/x-ndjson")], body))
}

fn changes(events: Receiver<Arc<[Event]>>) -> impl Stream<Item = json::Piece> {
    let batches = stream::unfold(Some(events), |events| async {
        let mut events = events?;
        match events.recv().await {
            Ok(batch) => Some((Some(batch), Some(events))),
            Err(RecvError::Lagged(_)) => Some((None, None)),
            Err(RecvError::Closed) => None,
        }
    });
    batches.flat_map(|batch| {
        let restart = batch.is_none().then_some(Line::Restart);
        let batch = batch.unwrap_or_default();
        let lines = (0..batch.len()).map(move |at| Line::from(batch[at].clone()));
        stream::iter(json::lines(lines.chain(restart)))
    })
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;
    use l2b_core::problem::Code;
    use serde_json::{Value, json};

    use super::*;

    #[tokio::test]
    async fn a_reader_that_fell_behind_is_told_to_restart_and_gets_nothing_more() {
        let (sender, receiver) = tokio::sync::broadcast::channel(2);
        let send = || sender.send([Event::Problem(Problem::new(Code::BadChecksum, "x"))].into());
        let mut changes = Box::pin(changes(receiver));
        let mut next = async || {
            let piece = changes.try_next().await.unwrap();
            piece.map(|piece| serde_json::from_slice::<Value>(&piece).unwrap())
        };
        send().unwrap();
        assert_eq!(next().await.unwrap()["problem"]["code"], "bad-checksum");
        (0..3).for_each(|_| _ = send().unwrap());
        assert_eq!(next().await, Some(json!({"event": "restart"})));
        assert_eq!(next().await, None);
    }
}
