//! Takes requests to a database together, since a round trip costs far more than a row.

use anyhow::Result;
use tokio::sync::{mpsc, oneshot};

use crate::fleet::{FaultMarkers, Gateway};
use crate::http::app::require_database;
use crate::http::problem::Problem;
use crate::pipeline::gather;

const MOST_AT_ONCE: usize = 256;

type Reply<A> = oneshot::Sender<Result<A, Problem>>;

/// A thread with a connection of its own, which ends when this is dropped.
pub(super) struct Batcher<Q, A> {
    queue: mpsc::Sender<(Q, Reply<A>)>,
    fault_markers: FaultMarkers,
}

impl<Q: Send + 'static, A: Send + 'static> Batcher<Q, A> {
    /// `work` gives an answer for each request, in their order.
    pub(super) fn start(
        name: &str,
        gateway: &Gateway,
        work: impl FnMut(&mut Gateway, Vec<Q>) -> Result<Vec<A>> + Send + 'static,
    ) -> Result<Self> {
        let (queue, requests) = mpsc::channel(MOST_AT_ONCE);
        let own = gateway.opener()()?;
        std::thread::Builder::new().name(name.into()).spawn(move || serve(own, requests, work))?;
        Ok(Self { queue, fault_markers: gateway.fault_markers().clone() })
    }

    pub(super) async fn run(&self, request: Q) -> Result<A, Problem> {
        require_database(&self.fault_markers)?;
        let (reply, answer) = oneshot::channel();
        self.queue.send((request, reply)).await.map_err(Problem::internal)?;
        answer.await.map_err(Problem::internal)?
    }
}

fn serve<Q, A>(
    mut gateway: Gateway,
    mut queue: mpsc::Receiver<(Q, Reply<A>)>,
    mut work: impl FnMut(&mut Gateway, Vec<Q>) -> Result<Vec<A>>,
) {
    let mut is_busy = false;
    while let Some(first) = queue.blocking_recv() {
        if is_busy {
            gather(|| queue.len());
        }
        let more = std::iter::from_fn(|| queue.try_recv().ok());
        let (requests, replies): (Vec<_>, Vec<_>) = [first].into_iter().chain(more).take(MOST_AT_ONCE).unzip();
        let outcome = require_database(gateway.fault_markers())
            .and_then(|()| work(&mut gateway, requests).map_err(|error| Problem::store_failure(&error)));
        is_busy = replies.len() > 1 || !queue.is_empty();
        match outcome {
            Ok(answers) => {
                for (reply, answer) in replies.into_iter().zip(answers) {
                    let _client_gone = reply.send(Ok(answer));
                }
            }
            Err(problem) => {
                for reply in replies {
                    let _client_gone = reply.send(Err(problem.clone()));
                }
            }
        }
    }
}
