//! The files and frames of a guarded model. An input counts as accepted if it can be parsed, and
//! beyond that nothing but a seed may pass a check.

use std::sync::LazyLock;

use pruw_core::{
    Params, Rules, Scheme, Settings,
    guarded::{
        Dimensions, Epoch,
        attempt::{self, Attempt, Change},
        decision::{Certificate, Decided, Proven, Statement},
        handover::{Handover, Subject, add_terms},
        keys::{Dealer, Member},
        lock::Choice,
        messages::{Delivery, MixCall, Proposal, Supply},
        mix::{Mixer, Progress, Relayed},
        opening::{self, Written},
        outline::{Extent, ListedRound, Outline, Rollback},
        paged::Source,
        read::{self, Published, Unsigned},
        update::{self, Header, SealedUpdate, Terms},
    },
    ids::{Digest, Secret, UpdateId},
    pairs::{self, Pairs},
    round::Ballot,
    wire::{self, PermutedIndex},
};
use rand::{SeedableRng, rngs::StdRng};

use crate::wire::{INSTANCE, NODES};

const ATTEMPT: Digest = Digest([9; 32]);

/// The nodes of a model with 16 rows, of which an update has 4.
static MEMBERS: LazyLock<Vec<Member>> = LazyLock::new(|| {
    let secret = Secret::new([3; 32]);
    let dealer = Dealer { secret: &secret, instance: INSTANCE, dimensions: dimensions() };
    let mut members = Vec::new();
    for node in 1..=NODES {
        let setup = dealer.node_setup(node, Epoch::FIRST, Vec::new());
        let pairs = Pairs::new(node, pairs::deal(&secret, INSTANCE, node, NODES));
        members.push(Member::new(dimensions(), INSTANCE, setup, pairs));
    }
    members
});
static SEALED: LazyLock<Vec<u8>> = LazyLock::new(sealed);
static PUBLISHED: LazyLock<Vec<u8>> = LazyLock::new(published);

fn dimensions() -> Dimensions {
    let mut settings = Settings::default();
    settings.guarded = true;
    settings.write_rate = 0.25;
    let params = Params::new(Scheme::Direct, 64, NODES, 1, &settings).unwrap();
    Dimensions::of(&params, Rules::of(&settings, 64).unwrap()).unwrap()
}

fn sealed() -> Vec<u8> {
    let secret = Secret::new([3; 32]);
    let dealer = Dealer { secret: &secret, instance: INSTANCE, dimensions: dimensions() };
    let terms = Terms { base: Some(0), agreed: None };
    let header = Header {
        scope: MEMBERS[0].committee.scope,
        round: 1,
        trainer: "a".parse().unwrap(),
        terms,
    };
    let keys = dealer.envelope_keys(&header.trainer);
    let rows = Vec::from_iter(0..dimensions().rows_len() as u32);
    update::seal(&dimensions(), &header, &keys, &rows, &mut StdRng::seed_from_u64(1)).1
}

pub fn update(input: &[u8]) -> bool {
    let Ok(update) = SealedUpdate::parse(&dimensions(), input) else { return false };
    let original = SealedUpdate::parse(&dimensions(), &SEALED).unwrap();
    for member in MEMBERS.iter().filter(|member| update.admit(member).is_ok()) {
        assert!(update.id == original.id && update.rows(member) == original.rows(member));
    }
    true
}

pub fn update_seeds() -> Vec<Vec<u8>> {
    vec![SEALED.clone()]
}

/// A read of zeros, of which every node's shares are zeros too.
fn published() -> Vec<u8> {
    let outline = Outline {
        scope: MEMBERS[0].committee.scope,
        version: 3,
        history: ATTEMPT,
        extent: Extent::Changes,
        since: 1,
        rollbacks: vec![Rollback { round: 2, to: 0 }],
        rounds: vec![ListedRound {
            round: 3,
            included: vec![[1; 16]],
            dropped: vec![([2; 16], 4)],
        }],
        changed: [2, 3, 11].map(PermutedIndex).into(),
    };
    let len = outline.values_len(&dimensions());
    let outline = outline.to_bytes(&dimensions());
    let mut padded = vec![Vec::<u8>::new(); 3];
    for (member, own) in MEMBERS.iter().zip(&mut padded) {
        read::pad(member, &outline, &mut std::iter::repeat_n(&[0; 4], len / 4), own).unwrap();
    }
    let [first, second] = [0, 1].map(|at| [&outline[..], &padded[at]].concat());
    let unsigned = Unsigned::decode(&dimensions(), &[(1, &first), (2, &second)]).unwrap();
    let holders = MEMBERS.iter().zip(&padded);
    let checks = holders
        .map(|(member, own)| read::check(member, &outline, own, &unsigned.body_hash).unwrap());
    let checks = Vec::from_iter(checks);
    unsigned.finish(&checks)
}

pub fn read(input: &[u8]) -> bool {
    let public_keys = &MEMBERS[0].committee.public_keys;
    let is_verified = Published::verify(&dimensions(), INSTANCE, public_keys, input).is_ok();
    assert_eq!(is_verified, input == *PUBLISHED);
    // As the conductor takes two nodes' answers.
    let _ = Unsigned::decode(&dimensions(), &[(1, input), (2, input)]);
    let Ok((outline, bytes, _)) = Outline::split(&dimensions(), input) else { return false };
    assert_eq!(outline.to_bytes(&dimensions()), bytes, "an outline has one encoding");
    true
}

pub fn read_seeds() -> Vec<Vec<u8>> {
    vec![PUBLISHED.clone()]
}

fn rollback() -> Attempt {
    let change = Change::Rollback { to: 1 };
    Attempt { round: 5, before: ATTEMPT, change, dropped: Vec::new(), decided_at_ms: 7 }
}

fn handover() -> Handover {
    Handover { subject: Subject::Sum { round: 1, history: ATTEMPT }, givers: vec![2, 3], target: 1 }
}

/// Node 1 after its first call, in which it has no turn.
fn mixer() -> Mixer {
    let rows = Box::new(vec![0u8; 4 * dimensions().rows_len()]);
    let mixer = Mixer::new(&dimensions(), ATTEMPT, &[1, 2, 3, 4], rows);
    match mixer.call(&MEMBERS[0], &Relayed::default(), &Vec::<u8>::new(), &mut Vec::new()).unwrap()
    {
        Progress::Mixing(mixer, _) => mixer,
        Progress::Done(_) => unreachable!("a mix has more than one call"),
    }
}

/// The first byte says which request the rest is, and node 1 checks it as it would that one.
pub fn frame(input: &[u8]) -> bool {
    let Some((kind, frame)) = input.split_first() else { return false };
    let member = &MEMBERS[0];
    let committee = &member.committee;
    let parsed = match kind {
        0 => wire::unframe::<Certificate>(frame).map(|(shown, _)| {
            assert!(shown.verify(committee).is_err() || shown.proven.attempt == rollback());
        }),
        1 => wire::unframe::<Decided>(frame).map(|(shown, openings)| {
            assert!(shown.verify(committee).is_err() || shown.attempt == rollback());
            let openings = Vec::from_iter(openings.chunks(opening::opening_len(&dimensions(), 1)));
            let openings = Vec::from_iter(openings.iter().map(|opening| opening as &dyn Source));
            let mut indices = Vec::<u8>::new();
            if opening::decode(committee, &ATTEMPT, 1, &openings, &mut indices).is_ok() {
                assert_eq!(
                    Written::of(&dimensions(), &indices, 1).unwrap().rows,
                    [PermutedIndex(0)]
                );
            }
        }),
        2 => wire::unframe::<Delivery>(frame).map(|(shown, body)| {
            let mut shares = Vec::<u8>::new();
            if let Ok(unverified) = shown.handover.take(member, &[], &body, &mut shares) {
                assert!(unverified.verify(member, &shown.checks).is_err() || shares == [0; 32]);
            }
        }),
        3 => wire::unframe::<MixCall>(frame).map(|(call, body)| {
            let _ = mixer().call(member, &call.relayed, &body, &mut Vec::new());
        }),
        4 => wire::unframe::<Proposal>(frame).map(|(shown, _)| {
            let _ = shown.attempt.validate(committee);
            for evidence in &shown.evidence {
                assert!(attempt::verdict(committee, UpdateId(ATTEMPT.0), evidence).is_err());
            }
        }),
        5 => wire::unframe::<Supply>(frame).map(|(shown, content)| {
            let (file, relays) = content.split_at(content.len().min(SEALED.len()));
            let relays = relays.chunks(update::relay_len(&dimensions()));
            let relays = Vec::from_iter(shown.givers.into_iter().zip(relays));
            let parsed = SealedUpdate::parse(&dimensions(), file);
            if let Ok(mended) = parsed.and_then(|update| update.mended(member, &relays)) {
                SealedUpdate::parse(&dimensions(), &mended).unwrap().admit(member).unwrap();
            }
        }),
        _ => return false,
    };
    parsed.is_ok()
}

pub fn frame_seeds() -> Vec<Vec<u8>> {
    let signers = &MEMBERS[1..];
    let ballot = Ballot { number: 1, proposer: 2 };
    let choice = Choice { ballot, attempt: rollback().id(&MEMBERS[0].committee.scope) };
    let signed =
        |statement: Statement| Vec::from_iter(signers.iter().map(|own| statement.sign(own)));
    let proven =
        Proven { attempt: rollback(), endorsements: signed(Statement::Endorse(choice.attempt)) };
    let certificate = Certificate { proven, ballot, votes: signed(Statement::Vote(choice)) };
    let decided =
        Decided { attempt: rollback(), ballot, acceptances: signed(Statement::Accept(choice)) };
    let rows = vec![0u32; dimensions().rows_len()];
    let opening_of = |signer| {
        let mut opening = Vec::<u8>::new();
        opening::open(signer, &ATTEMPT, &rows, &mut opening).map(|()| opening).unwrap()
    };
    let openings = Vec::from_iter(signers.iter().flat_map(opening_of));

    let shares = vec![0u32; 8];
    let terms = [&signers[0], &signers[1]].map(|giver| {
        let mut term = Vec::<u8>::new();
        handover().give(giver, &shares, &mut term).map(|()| term).unwrap()
    });
    let mut body = Vec::<u8>::new();
    let hash = add_terms(&[&terms[0], &terms[1]], 32, &mut body).unwrap();
    let checks = signers.iter().map(|own| handover().check(own, &hash, &[], &shares));
    let checks = Vec::from_iter(checks.map(Result::unwrap));
    let relayed = Relayed { checks: checks.clone(), bodies: vec![ATTEMPT] };
    let evidence =
        signers.iter().map(|own| attempt::Evidence::new(own, UpdateId([1; 32]), vec![5]));
    let proposal = Proposal { ballot, attempt: rollback(), evidence: vec![evidence.collect()] };
    let sealed = SealedUpdate::parse(&dimensions(), &SEALED).unwrap();
    let relays = signers.iter().flat_map(|own| sealed.relay(own, 1).unwrap());
    let supplied = Vec::from_iter(SEALED.iter().copied().chain(relays));
    let frames = [
        wire::frame(&certificate, &[]),
        wire::frame(&decided, &openings),
        wire::frame(&Delivery { handover: handover(), notes_len: 0, checks }, &body),
        wire::frame(&MixCall { attempt: ATTEMPT, number: 1, relayed }, &wire::symbol_bytes(&rows)),
        wire::frame(&proposal, &[]),
        wire::frame(&Supply { decided, givers: vec![2, 3, 4] }, &supplied),
    ];
    (0..).zip(frames).map(|(kind, frame)| [vec![kind], frame].concat()).collect()
}
