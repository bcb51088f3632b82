//! Divides the devices among the verifiers. Whoever sees that one has come or gone does it for all.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use crate::store::{Lease, Member, SLOTS, Shard, Transaction};

/// With `may_evict`, those whose leases have run out lose them first.
pub(crate) fn rebalance(store: &Transaction<'_>, may_evict: bool) -> Result<()> {
    let mut members = Vec::new();
    for member in store.members()? {
        if may_evict && member.has_lapsed && store.evict_if_lapsed(&member.id)? {
            store.orphan_leases(&member.id)?;
            store.interrupt_member(&member.id)?;
            tracing::warn!("the leases of verifier {} have run out, so others take over", member.info.name);
        } else {
            members.push(member);
        }
    }
    store.put_leases(&moves(&members, store.leases()?))?;
    members.iter().filter(|member| !member.is_counted).try_for_each(|member| store.count_member(&member.id))
}

pub(crate) fn leave(store: &Transaction<'_>, id: &str) -> Result<()> {
    store.delete_member(id)?;
    rebalance(store, false)
}

/// The leases that must change, so that all who reach a site have equal parts of it.
fn moves(members: &[Member], leases: Vec<Lease>) -> Vec<Lease> {
    let holders: BTreeMap<_, _> = leases.into_iter().map(|lease| (lease.shard, lease.verifier)).collect();
    let named = members.iter().flat_map(|member| &member.info.sites).chain(holders.keys().map(|shard| &shard.site));
    let mut moves = Vec::new();
    for site in named.map(String::as_str).chain([""]).collect::<BTreeSet<_>>() {
        // In this order, any run of shards has its share of even a few devices with consecutive IDs.
        let shards: Vec<_> = (0..=u8::MAX).map(|slot| Shard { site: site.into(), slot: slot.reverse_bits() }).collect();
        let before: Vec<_> = shards.iter().map(|shard| holders.get(shard).and_then(Option::as_deref)).collect();
        let able = members.iter().filter(|member| member.reaches(site)).map(|member| member.id.as_str());
        let changes = shards.into_iter().zip(balance(&before, able.collect())).zip(before);
        let changed = changes.filter(|((_, after), before)| after != before);
        moves.extend(changed.map(|((shard, after), _)| Lease { shard, verifier: after.map(Into::into) }));
    }
    moves
}

/// Moves as few shards as it can.
fn balance<'a>(holders: &[Option<&'a str>], mut able: Vec<&'a str>) -> Vec<Option<&'a str>> {
    able.sort_by_cached_key(|id| Reverse(holders.iter().filter(|holder| **holder == Some(id)).count()));
    let quota = |place: usize| SLOTS / able.len() + usize::from(place < SLOTS % able.len());
    let mut room: BTreeMap<_, _> = able.iter().enumerate().map(|(place, id)| (*id, quota(place))).collect();
    let mut has_room = |id: &&'a str| room.get_mut(id).filter(|room| **room > 0).map(|room| *room -= 1).is_some();
    let kept: Vec<_> = holders.iter().map(|holder| holder.filter(&mut has_room)).collect();
    kept.into_iter().map(|holder| holder.or_else(|| able.iter().copied().find(&mut has_room))).collect()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::store::MemberInfo;

    fn member(number: u32, sites: &[&str]) -> Member {
        let sites = sites.iter().map(|site| site.to_string()).collect();
        let info = MemberInfo { overload: None, name: String::new(), sites, every: 1, version: String::new() };
        Member {
            id: number.to_string(),
            info,
            joined_at: Default::default(),
            expires_at: Default::default(),
            has_lapsed: false,
            is_counted: true,
        }
    }

    #[test]
    fn whoever_comes_or_goes_each_site_is_shared_evenly_by_those_who_reach_it_and_no_lot_moves_needlessly() {
        let (mut rng, mut members, mut holders) = (StdRng::seed_from_u64(8), Vec::new(), BTreeMap::new());
        for number in 0..60 {
            let changed = if members.is_empty() || rng.random_bool(0.55) {
                members.push(member(number, [&[][..], &["a"], &["a", "b"]][rng.random_range(0..3)]));
                number.to_string()
            } else {
                members.remove(rng.random_range(0..members.len())).id
            };
            let leases = holders.clone().into_iter().map(|(shard, verifier)| Lease { shard, verifier }).collect();
            for Lease { shard, verifier } in moves(&members, leases) {
                let before = holders.insert(shard, verifier.clone()).flatten();
                assert!([before, verifier].contains(&Some(changed.clone())));
            }
            for site in ["", "a", "b"] {
                let held: Vec<_> =
                    holders.iter().filter(|(shard, _)| shard.site == site).flat_map(|(_, id)| id).collect();
                let able = members.iter().filter(|member| member.reaches(site));
                let shares: Vec<_> = able.map(|member| held.iter().filter(|id| ***id == member.id).count()).collect();
                let all = if shares.is_empty() { 0 } else { SLOTS };
                assert_eq!((held.len(), shares.iter().sum()), (all, all));
                assert!(shares.iter().all(|share| share.abs_diff(shares[0]) <= 1), "{shares:?}");
            }
        }
    }

    #[test]
    fn a_newcomer_gets_its_half_of_four_devices() {
        let members = [member(1, &[]), member(2, &[])];
        let moved = moves(&members, moves(&members[..1], Vec::new()));
        assert_eq!(moved.iter().filter(|lease| (1..=4).contains(&lease.shard.slot)).count(), 2);
    }
}
