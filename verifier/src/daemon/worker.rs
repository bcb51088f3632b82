//! Admits and appraises evidence. There is one worker for each core.

use std::sync::{Arc, PoisonError, RwLock};

use avow_appraisal::Appraiser;
use crossbeam_channel::Sender;
use tokio::sync::mpsc::UnboundedSender;

use super::credentials::CredentialCall;
use super::frontend::Finished;
use super::unknown_callers::UnknownCallers;
use crate::clock::Clock;
use crate::coap::push::{self, ReplyTo, Wanted};
use crate::fleet::{DeviceLookup, look_up_uncached};
use crate::metrics::Metrics;
use crate::pipeline::{
    Accepted, Appraisal, FirstAppraiser, Issuer, NotAccepted, PendingWrite, Push, PushNonceIssuer, Refusal, Reply,
    Submission, admit_push,
};
use crate::store::Store;

pub(super) enum Job {
    Challenges(Vec<Submission>),
    Pushes(Vec<(Push, ReplyTo)>),
}

impl Job {
    /// How many rounds of the schedule it holds.
    pub(super) fn rounds(&self) -> usize {
        if let Self::Challenges(submissions) = self { submissions.len() } else { 0 }
    }
}

/// The releases and the policy, as the store's writer last saw them. Only provisional verdicts rest on this.
#[derive(Clone)]
pub(super) struct SharedAppraiser(Arc<RwLock<Arc<Appraiser>>>);

impl SharedAppraiser {
    pub(super) fn new(appraiser: Appraiser) -> Self {
        Self(Arc::new(RwLock::new(appraiser.into())))
    }

    pub(super) fn set(&self, appraiser: Appraiser) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = appraiser.into();
    }

    fn get(&self) -> Arc<Appraiser> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Sends the responses to pushes to the socket's thread.
pub(super) struct PushResponder {
    pub(super) issuer: Issuer,
    pub(super) clock: Clock,
    pub(super) metrics: Arc<Metrics>,
    pub(super) responses: UnboundedSender<Finished>,
    /// Where accepted bound requests go.
    pub(super) credentials: Sender<CredentialCall>,
}

impl PushResponder {
    fn respond(&self, reply_to: ReplyTo, outcome: Result<Accepted, NotAccepted>) {
        if let Err(NotAccepted::Refused(reason)) = &outcome {
            self.metrics.count_refusal(reason.code());
        }
        let response = match (outcome, reply_to.wanted) {
            (Err(cause), _) => push::not_accepted(cause),
            (Ok(accepted), Wanted::Result(format)) => push::result(&accepted, format, &self.issuer, self.clock.now()),
            (Ok(accepted), Wanted::Credential(request)) => {
                let _daemon_stopping =
                    self.credentials.send(CredentialCall { id: reply_to.request, accepted, request });
                return;
            }
        };
        let _daemon_stopping = self.responses.send(Finished::Push(reply_to.request, response));
    }
}

/// A submission whose device has signed the nonce, and that awaits the device's reference command.
pub(super) struct WatermarkJob {
    pub(super) submission: Submission,
    reply_to: Option<ReplyTo>,
}

impl WatermarkJob {
    pub(super) fn is_push(&self) -> bool {
        self.reply_to.is_some()
    }
}

/// What a job has brought.
#[derive(Default)]
pub(super) struct WorkerOutput {
    pub(super) observed: Vec<PendingWrite>,
    pub(super) watermarks: Vec<WatermarkJob>,
}

#[derive(Clone)]
pub(super) struct Worker {
    pub(super) first_appraiser: FirstAppraiser,
    pub(super) appraiser: SharedAppraiser,
    pub(super) push_nonces: Arc<PushNonceIssuer>,
    pub(super) unknown_callers: UnknownCallers,
    pub(super) responder: Arc<PushResponder>,
}

impl Worker {
    /// `store` is for looking up devices that push. A push that can change no state is answered at once.
    pub(super) fn work(&self, job: Job, store: &mut Store) -> WorkerOutput {
        let (appraiser, mut output) = (self.appraiser.get(), WorkerOutput::default());
        match job {
            Job::Challenges(submissions) => {
                output.observed.reserve_exact(submissions.len());
                for submission in submissions {
                    self.appraise(submission, None, &appraiser, &mut output);
                }
            }
            Job::Pushes(pushes) => {
                let tokens: Vec<_> = pushes.iter().map(|(push, _)| &push.token[..]).collect();
                let mut found = look_up_uncached(store, &tokens).unwrap_or_default().into_iter();
                for (push, reply_to) in pushes {
                    match found.next().ok_or(NotAccepted::Unavailable).and_then(|found| self.admit(&push, found)) {
                        Ok(submission) => self.appraise(submission, Some(reply_to), &appraiser, &mut output),
                        Err(refusal) => self.responder.respond(reply_to, Err(refusal)),
                    }
                }
            }
        }
        output
    }

    /// Runs the reference command, which may take seconds.
    pub(super) fn check_watermark(&self, job: WatermarkJob) -> Vec<PendingWrite> {
        let mut output = WorkerOutput::default();
        self.appraise(job.submission.with_reference_watermark(), job.reply_to, &self.appraiser.get(), &mut output);
        output.observed
    }

    /// For a job whose command cannot be run now. That is the verifier's fault, so the device does not fail by it.
    pub(super) fn abandon(&self, job: WatermarkJob) -> Vec<PendingWrite> {
        let mut output = WorkerOutput::default();
        let submission = job.submission.without_reference_watermark();
        match job.reply_to {
            Some(reply_to) if submission.answer().is_err() => {
                self.responder.respond(reply_to, Err(NotAccepted::Unavailable))
            }
            reply_to => self.appraise(submission, reply_to, &self.appraiser.get(), &mut output),
        }
        output.observed
    }

    fn admit(&self, push: &Push, found: DeviceLookup) -> Result<Submission, NotAccepted> {
        admit_push(push, found, &self.push_nonces).map_err(|Refusal { reason, unknown_id }| {
            match unknown_id {
                Some(instance_id) => self.unknown_callers.note(instance_id, push.source, push.received.time),
                None => tracing::debug!(source = %push.source, cause = reason.to_string(), "refused evidence"),
            }
            NotAccepted::Refused(*reason)
        })
    }

    fn appraise(
        &self,
        submission: Submission,
        reply_to: Option<ReplyTo>,
        appraiser: &Appraiser,
        output: &mut WorkerOutput,
    ) {
        let refusal = match self.first_appraiser.appraise(submission, appraiser) {
            Appraisal::PendingWrite(observed) => {
                let reply = reply_to.map(|reply_to| {
                    let responder = self.responder.clone();
                    Box::new(move |outcome| responder.respond(reply_to, outcome)) as Reply
                });
                return output.observed.push(observed.with_reply(reply));
            }
            Appraisal::NeedsWatermark(submission) => {
                return output.watermarks.push(WatermarkJob { submission, reply_to });
            }
            Appraisal::Refused(reason) => NotAccepted::Refused(reason),
            // Only a session on HTTP can have a nonce that is not ours.
            Appraisal::Unrecorded(_) => NotAccepted::Unavailable,
        };
        if let Some(reply_to) = reply_to {
            self.responder.respond(reply_to, Err(refusal));
        }
    }
}
