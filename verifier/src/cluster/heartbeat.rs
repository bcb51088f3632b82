//! Renews a verifier's leases. It has a thread of its own and waits for no writer, so a long import costs no lease.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};

use super::Membership;
use super::namesakes::Namesakes;
use crate::fleet::{FaultMarker, FaultMarkers, Gateway};
use crate::store::{MemberInfo, Store};

const LONGEST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(3);

/// Dropping it lets the leases run out.
pub(crate) struct Heartbeat {
    pub(crate) membership: Membership,
    stop: Sender<()>,
    thread: JoinHandle<LeaseRenewer>,
}

struct LeaseRenewer {
    store: Store,
    info: MemberInfo,
    membership: Membership,
    fault_markers: FaultMarkers,
    namesakes: Namesakes,
}

impl Heartbeat {
    /// Joins the verifiers on the gateway's database, if it has one.
    pub(crate) fn begin(gateway: &Gateway) -> Result<Option<Self>> {
        let Some(database) = gateway.database() else { return Ok(None) };
        let (config, membership) =
            (&gateway.config(), Membership::new(database.run_id.clone(), gateway.config().lease(), Instant::now()));
        let info = MemberInfo {
            name: config.name(),
            sites: config.sites.clone(),
            every: config.interval().as_millis() as u64,
            version: env!("CARGO_PKG_VERSION").into(),
            overload: None,
        };
        let mut store = gateway.connect_again()?;
        store.autocommit(|store| store.renew_membership(&membership.id, &info, membership.lease))?;
        for other in store.read(|view| view.members())? {
            if !other.has_lapsed && other.every() != config.interval() {
                let (name, every) = (&other.info.name, avow_host::duration::exact(other.every()));
                tracing::warn!(
                    "verifier {name} has another interval, {every}, so passes will last differently; check --every"
                );
            }
        }
        gateway.fault_markers().clear_all();
        tracing::info!("joined the verifiers on {} as {}", database.url, info.name);
        let (store, fault_markers) =
            (store.with_timeout(membership.lease.min(LONGEST_WAIT)), gateway.fault_markers().clone());
        let (renewer, (stop, stopped)) = (
            LeaseRenewer {
                store,
                info,
                membership: membership.clone(),
                fault_markers,
                namesakes: Namesakes::default(),
            },
            crossbeam_channel::bounded(0),
        );
        let thread = std::thread::Builder::new().name("leases".into()).spawn(move || renewer.run(&stopped))?;
        Ok(Some(Self { membership, stop, thread }))
    }

    /// Hands its devices to the others.
    pub(crate) fn finish(self) {
        drop(self.stop);
        let Ok(mut renewer) = self.thread.join() else { return };
        if let Err(error) = renewer.store.write(|store| super::leave(store, &self.membership.id)) {
            tracing::warn!(
                cause = format!("{error:#}"),
                "cannot hand the devices over; the others will take them when the leases have run out"
            );
        }
        renewer.fault_markers.clear_all();
    }
}

impl LeaseRenewer {
    fn run(mut self, stopped: &Receiver<()>) -> Self {
        let mut is_away = false;
        while stopped.recv_timeout(LONGEST_PAUSE.min(self.membership.lease / 8)) == Err(RecvTimeoutError::Timeout) {
            let outcome = self.renew();
            match (&outcome, std::mem::replace(&mut is_away, outcome.is_err())) {
                (Err(error), was_away) => {
                    self.membership.note_failure();
                    self.fault_markers.note(FaultMarker::Away);
                    if !was_away {
                        tracing::error!(cause = format!("{error:#}"), "cannot renew the leases");
                    }
                }
                (Ok(()), true) => {
                    self.fault_markers.clear(FaultMarker::Away);
                    tracing::info!("the database is back");
                }
                (Ok(()), false) => {}
            }
        }
        self
    }

    fn renew(&mut self) -> Result<()> {
        // This fails if our clock is wrong or our version too old, and then others should take over.
        let (members, own) = (self.store.read(|view| view.members())?, &self.membership);
        if self.namesakes.has_new(&own.id, &self.info.name, &members) {
            let name = &self.info.name;
            tracing::warn!("another running verifier is also called {name}; give each its own with --name");
        }
        let sent = Instant::now();
        if own.should_resign(sent) {
            return Ok(());
        }
        self.store.autocommit(|store| {
            store.renew_membership(&own.id, &self.info, own.lease)?;
            own.note_renewal(sent, Instant::now());
            let lapsed = members.iter().filter(|member| member.has_lapsed && member.id != own.id);
            lapsed.filter(|_| own.may_evict(Instant::now())).try_for_each(|member| store.interrupt_member(&member.id))
        })
    }
}
