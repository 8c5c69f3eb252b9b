//! The groups that mix a round in turn.
//!
//! A group's members all know how it reordered the rows. So the order stays hidden from T nodes
//! only if some group has none of them: any T nodes must all be outside one group.

/// The most groups in a mix. Each costs a pass over the round's rows.
pub const MAX_GROUPS: u64 = 128;

/// How the first nodes of a list are cut up.
#[derive(Clone, Copy)]
enum Cut {
    /// Into T + 1 groups with no node in common, so T nodes miss one.
    Disjoint,
    /// Into blocks, with one group outside each choice of T blocks.
    Blocks { nodes: usize, block: usize },
}

fn choose(from: u64, taken: u64) -> u64 {
    let count =
        (0..taken).try_fold(1u64, |count, at| Some(count.checked_mul(from - at)? / (at + 1)));
    count.unwrap_or(u64::MAX)
}

/// The cut of at most `live` nodes with the fewest groups of `size`, unless those are too many.
fn best_cut(live: usize, size: usize, collusion: usize) -> Option<Cut> {
    if live >= (collusion + 1) * size {
        return Some(Cut::Disjoint);
    }
    let cuts = (size + collusion..=live).map(|nodes| {
        // T blocks must fit among the nodes that a group leaves out.
        let block = (nodes - size) / collusion;
        let groups = choose(nodes.div_ceil(block) as u64, collusion as u64);
        (groups, Cut::Blocks { nodes, block })
    });
    let (groups, cut) = cuts.min_by_key(|&(groups, _)| groups)?;
    (groups <= MAX_GROUPS).then_some(cut)
}

/// The fewest nodes that can mix subpackets of this size: l + 2T, or more where that many would
/// take over [`MAX_GROUPS`] groups.
pub fn nodes_needed(subpacket_size: u32, collusion: u32) -> u32 {
    let size = (subpacket_size + collusion) as usize;
    let enough = (size..).find(|&live| best_cut(live, size, collusion as usize).is_some());
    enough.expect("disjoint groups always do") as u32
}

/// Groups of l + T of the distinct `nodes`, such that any T nodes are all outside one group.
/// The first group is the start of `nodes`. `None` if they are too few.
pub fn groups(nodes: &[u32], subpacket_size: u32, collusion: u32) -> Option<Vec<Vec<u32>>> {
    let collusion = collusion as usize;
    let size = subpacket_size as usize + collusion;
    let Cut::Blocks { nodes: used, block } = best_cut(nodes.len(), size, collusion)? else {
        return Some(nodes.chunks(size).take(collusion + 1).map(<[u32]>::to_vec).collect());
    };
    // Blocks count from the end, so that the first choice leaves the first nodes in.
    let block_of = |place: usize| (used - 1 - place) / block;
    let outside = |blocks: Vec<usize>| {
        let places = (0..used).filter(|&place| !blocks.contains(&block_of(place)));
        places.take(size).map(|place| nodes[place]).collect()
    };
    Some(choices(used.div_ceil(block), collusion).into_iter().map(outside).collect())
}

/// Every choice of `taken` numbers below `from`, the lowest first.
fn choices(from: usize, taken: usize) -> Vec<Vec<usize>> {
    if taken == 0 {
        return vec![Vec::new()];
    }
    let ending_in = |last: usize| {
        choices(last, taken - 1).into_iter().map(move |before| [before, vec![last]].concat())
    };
    (taken - 1..from).flat_map(ending_in).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_colluding_nodes_are_all_outside_some_group() {
        for (collusion, size) in (1..=4).flat_map(|collusion| (1..=4).map(move |l| (collusion, l)))
        {
            let least = nodes_needed(size, collusion);
            assert!(least >= size + 2 * collusion);
            for live in least - 1..=16 {
                let nodes: Vec<u32> = (1..=live).rev().collect();
                let Some(groups) = groups(&nodes, size, collusion) else {
                    assert_eq!(live, least - 1);
                    continue;
                };
                assert_eq!(groups[0], nodes[..(size + collusion) as usize]);
                assert!(groups.iter().all(|group| group.len() == groups[0].len()));
                for places in choices(live as usize, collusion as usize) {
                    let misses =
                        |group: &Vec<u32>| places.iter().all(|&at| !group.contains(&nodes[at]));
                    assert!(
                        groups.iter().any(misses),
                        "{places:?} of {live} meet all of {groups:?}"
                    );
                }
            }
        }
    }

    #[test]
    fn common_clusters_take_few_groups() {
        let count = |live: u32, size, collusion| {
            groups(&Vec::from_iter(1..=live), size, collusion).unwrap().len()
        };
        assert_eq!([count(7, 2, 1), count(3, 1, 1), count(4, 2, 1), count(5, 1, 2)], [2, 3, 4, 10]);
    }
}
