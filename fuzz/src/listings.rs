//! The input is a node of a listing, a query for one, a device's answer, or a manifest.

use avow_host::measure::query::{self, Query, Refusal};
use avow_host::measure::{ListedComponent, Manifest, Node};
use sha2::{Digest, Sha256};

/// A small folder, one that needs buckets, a component with rules, and a manifest.
pub fn seeds() -> Vec<Vec<u8>> {
    let folder = |count: u8| {
        let entries = (0..count).flat_map(|number| [&[b'f', b'0' + number, 0][..], &[number; 32]].concat());
        b"avow-tree-1\0".iter().copied().chain(entries).collect::<Vec<_>>()
    };
    let top = [&b"avow-component-1\0\0*.log\0\0d\0"[..], &[1; 32]].concat();
    let digest = Sha256::digest(folder(2)).into();
    let component = ListedComponent { kind: "App".into(), digest, listing: [(digest, folder(2))].into() };
    vec![folder(2), folder(40), top, Manifest::new(&[component]).to_json().unwrap().into()]
}

/// An honest device's node arrives whole, no answer passes for another node, and a manifest gives only nodes that have
/// their digests.
pub fn check(input: &[u8]) -> bool {
    let (digest, known) = (Sha256::digest(input).into(), seeds().swap_remove(1));
    let similar = Node::parse(&known);
    let honest = query::fetch(digest, similar.as_ref(), 64, &mut |query| Ok::<_, Refusal>(query.answer(Some(input))));
    assert_eq!(honest.as_deref().ok(), Node::parse(input).map(|_| input));

    let mut answers = input.split(|byte| *byte == 0xff);
    let mut ask = |_: &Query| answers.next().map(Vec::from).ok_or(Refusal::Unknown);
    assert!(query::fetch([7; 32], similar.as_ref(), 64, &mut ask).is_err());
    if let Some(query) = Query::parse(input) {
        assert_eq!(query.encode(), input);
        assert!(query.answer(Some(&known)).len() <= known.len() + 1);
    }

    let components = Manifest::parse(input);
    for (digest, node) in components.iter().flatten().flat_map(|component| &component.listing) {
        assert!(Sha256::digest(node)[..] == digest[..] && Node::parse(node).is_some());
    }
    honest.is_ok() || components.is_ok()
}
