//! The examples in the OpenAPI document. They are values of the real types, so they cannot drift.

use pruw_core::{
    Params, Rules, Scheme, Settings,
    api::*,
    handover::{Audit, Delivery, Parity, Subject, Transfer},
    ids::{Digest, InstanceId, Name, NodeId, Salt, Secret, UpdateId},
    mix::{Envelope, MixPlan, Opening, Vote},
    round::*,
    wire::{AnswerJson, PermutedIndex, UpdateJson},
};
use pruw_http::{Api, Health};

pub(super) fn add<S: Clone + Send + Sync + 'static>(api: Api<S>) -> Api<S> {
    let digest = |label| Digest::of(label, []);
    let name = |text: &str| text.parse::<Name>().expect("a valid name");
    let params =
        Params::new(Scheme::Case1, 200, 4, 10, &Settings::default()).expect("valid dimensions");
    let spec = Spec { instance: InstanceId([0x5e; 16]), node: 1, params };
    let history = digest("history");
    let ballot = Ballot { number: 1, proposer: 48_271 };
    let ids = [0x1a, 0x2b, 0x3c].map(|byte| UpdateId([byte; 32]));
    let per_node = ["a", "b", "c", "d"].map(digest).to_vec();
    let decision = Decision {
        included: ids[..2].to_vec(),
        dropped: vec![Dropped { id: ids[2], reason: DropReason::Incomplete }],
        witnesses: per_node.clone(),
        decided_at_ms: 1_800_000_000_000,
    };
    let grants = vec![Grant {
        name: name("trainer"),
        role: Role::Trainer,
        token_hash: digest("token"),
        personal: false,
        revoked: false,
    }];
    let indices = |list: &[u32]| list.iter().copied().map(PermutedIndex).collect::<Vec<_>>();
    let checks = [1_804_289_383, 846_930_886, 1_681_692_777, 1_714_636_915];
    let missing =
        Missing { matrices: [0].into(), shares: [0].into(), counts: [0].into(), rounds_from: None };
    let status = ModelStatus {
        name: name("digits"),
        spec,
        version: 1,
        history,
        staged: 2,
        sealed: false,
        promised: None,
        paused: None,
        damaged: false,
    };
    let nonce = Salt(digest("nonce").0);
    let subject = Subject::Storage { version: 1, history };
    let delivery = Delivery { subject, nonce };
    let vote = Vote { ballot: Some(ballot), tags: per_node.clone() };
    let sealed = "3c".repeat(48);
    let record = RoundRecord { round: 1, history, dropped_count: 1, decision: decision.clone() };
    let updates = vec![
        Submission::new(ids[0], Some(name("clinic-a")), None),
        Submission::new(ids[1], Some(name("clinic-b")), None),
        Submission::new(ids[2], Some(name("trainer")), Some(DropReason::Incomplete)),
    ];
    api.example(&NodeInfo {
        id: NodeId([0x7f; 16]),
        release: Health::default().release,
        max_model_bytes: 4 << 30,
        free_bytes: 80 << 30,
        models: vec![name("digits")],
    })
    .example(&status)
    .example(&Report::new(status, true, 0))
    .example(&Manifest {
        purpose: Purpose::Create,
        spec,
        earlier: Vec::new(),
        version: 0,
        history,
        promised: None,
        grants: grants.clone(),
    })
    .example(&UploadStatus { purpose: Purpose::Create, spec, ready: false, missing })
    .example(&Grants { grants })
    .example(&Scrubbed::default())
    .example(&UpdateJson {
        commitments: per_node,
        indices: indices(&[17, 142]),
        salt: Salt(digest("salt").0),
        masks: checks.to_vec(),
        symbols: vec![1_957_747_793, 424_238_335],
    })
    .example(&AnswerJson {
        node: 1,
        version: 1,
        history,
        index_digest: digest("indices"),
        indices: Some(indices(&[3, 17, 60, 99, 142, 180])),
        symbols: vec![
            719_885_386,
            1_649_760_492,
            596_516_649,
            1_189_641_421,
            1_025_202_362,
            1_350_490_027,
        ],
    })
    .example(&Staged { id: ids[0] })
    .example(&Outcome::Included)
    .example(&ballot)
    .example(&Inventory::new(
        Sealed { updates: vec![Held { id: ids[0], checks }], accepted: None },
        true,
        Vec::new(),
    ))
    .example(&Setup::new(Rules::default(), (1..=4).map(|node| Secret::new([node; 32])).collect()))
    .example(&Rewind { version: 1, ballot, keep: None, undo_to: None })
    .example(&pruw_core::api::Voiding {
        version: 12,
        history,
        decided_at_ms: decision.decided_at_ms,
    })
    .example(&subject)
    .example(&delivery)
    .example(&Transfer { delivery, group: vec![1, 2, 3], target: 4, page: 0 })
    .example(&Audit { delivery, nodes: vec![1, 2, 3, 4] })
    .example(&Parity { terms: checks[..2].to_vec() })
    .example(&Kept { drift: checks[2..].to_vec() })
    .example(&MixPlan { included: ids[..2].to_vec(), nodes: vec![1, 2, 3, 4], nonce })
    .example(&Envelopes { envelopes: vec![Envelope { step: 0, to: 2, sealed: sealed.clone() }] })
    .example(&Turn { step: 0, sealed: Some(sealed) })
    .example(&vote)
    .example(&Opening::new(&[1, 2, 3].map(|node| (node, vote.clone())), 1, 0))
    .example(&Reopening { ballot, unusable: Vec::new() })
    .example(&Proposal { ballot, decision: decision.clone() })
    .example(&decision)
    .example(&Summaries { rounds: vec![RoundSummary::new(&record, Some(updates))] })
    .example(&pruw_core::api::KeptSums { rounds: vec![1, 2, 3] })
    .example(&Rounds { rounds: vec![record] })
}
