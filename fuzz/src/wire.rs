//! What nodes and clients send each other.

use pruw_core::{
    Params, Scheme, Settings,
    api::Part,
    field::Q,
    ids::{Digest, InstanceId, Salt},
    wire::{
        self, Answer, AnswerHead, CHECKS, Destination, Form, PermutedIndex, Selection, UpdateJson,
    },
};

pub const INSTANCE: InstanceId = InstanceId([7; 16]);
pub const NODES: u32 = 4;
/// The salt, and a share of each mask.
pub const PRIVATE_HEAD: usize = 32 + 4 * CHECKS;
const SHAPES: [[u8; 3]; 3] = [[0, 0, 0], [5, 200, 9], [130, 15, 127]];

/// The model that the first three bytes of an input choose.
fn model([segments, size, rate]: [u8; 3]) -> Params {
    let mut settings = Settings::default();
    (settings.write_rate, settings.balanced) = ((f64::from(rate) + 1.0) / 256.0, segments >= 128);
    let segments = u32::from(segments % 8) + 1;
    let parameters = u64::from(segments) * (u64::from(size) + 1);
    Params::new(Scheme::Case1, parameters, NODES, segments, &settings).unwrap()
}

/// Gives a message of the right length node 1's commitment, which no mutation would find. Returns
/// the part that this commits to.
pub fn mend_commitment(params: &Params, form: Form, message: &mut [u8]) -> Vec<u8> {
    let private = message[message.len() - PRIVATE_HEAD - 4 * form.symbols(params)..].to_vec();
    let parts = [&INSTANCE.0[..], &1u64.to_le_bytes(), &1u32.to_le_bytes(), &private];
    message[4..36].copy_from_slice(&Digest::of("pruw/1/commitment", parts).0);
    private
}

/// Opens a message at node 1.
fn open(params: &Params, mut message: Vec<u8>) -> bool {
    let destination = Destination { params, instance: INSTANCE, round: 1 };
    if message.len() as u64 != wire::update_len(params) {
        assert!(destination.open(1, &message).is_err());
        return false;
    }
    let private = mend_commitment(params, Form::Listed, &mut message);
    let Ok(update) = destination.open(1, &message) else { return false };
    assert!(update.symbols.iter().chain(&update.checks).all(|&symbol| symbol < Q));
    let commitments = message[4..].as_chunks().0.iter().take(NODES as usize);
    let parsed = UpdateJson {
        commitments: commitments.copied().map(Digest).collect(),
        indices: update.indices,
        salt: Salt(*private.first_chunk().unwrap()),
        masks: wire::symbols(&private[32..PRIVATE_HEAD], CHECKS).unwrap(),
        symbols: update.symbols,
    };
    assert_eq!(parsed.to_bytes(params), Ok(message), "an update has one encoding");
    true
}

pub fn update(input: &[u8]) -> bool {
    input.split_first_chunk().is_some_and(|(&shape, message)| open(&model(shape), message.into()))
}

pub fn update_json(input: &[u8]) -> bool {
    let Some((&shape, text)) = input.split_first_chunk() else { return false };
    let (params, update) = (model(shape), serde_json::from_slice::<UpdateJson>(text).ok());
    let message = update.and_then(|update| update.to_bytes(&params).ok());
    message.is_some_and(|message| open(&params, message))
}

fn updates(encode: fn(&Params, UpdateJson) -> Vec<u8>) -> Vec<Vec<u8>> {
    let seed = |shape| {
        let params = model(shape);
        let stride = params.subpackets() / params.written;
        let update = UpdateJson {
            commitments: vec![Digest([1; 32]); NODES as usize],
            indices: (0..params.written).map(|rank| PermutedIndex(rank * stride)).collect(),
            salt: Salt([2; 32]),
            masks: vec![Q - 1; CHECKS],
            symbols: (0..params.written).collect(),
        };
        [&shape[..], &encode(&params, update)].concat()
    };
    SHAPES.map(seed).into()
}

pub fn update_seeds() -> Vec<Vec<u8>> {
    updates(|params, update| update.to_bytes(params).unwrap())
}

pub fn update_json_seeds() -> Vec<Vec<u8>> {
    updates(|_, update| serde_json::to_vec(&update).unwrap())
}

/// The first two bytes give the length of a page, which is the last of the largest model.
pub fn answer(input: &[u8]) -> bool {
    let Some((&len, message)) = input.split_first_chunk() else { return false };
    let (page, mut message) = (last_page(u16::from_le_bytes(len)), message.to_vec());
    // The digest of the index list is mended, so that other lists are accepted too.
    if let Some(&count) = message.get(80..).and_then(<[u8]>::first_chunk) {
        let end = message.len().saturating_sub(4 * u32::from_le_bytes(count) as usize);
        let digest = Digest::of("pruw/1/indices", message.get(84..end));
        message[48..80].copy_from_slice(&digest.0);
    }
    let Ok(answer) = Answer::decode(&message, page.clone()) else { return false };
    assert!(message.len() <= Answer::max_len(&page));
    let listed = answer.selection.is_some();
    let indices = answer.selection.map(|selection| selection.indices).unwrap_or_default();
    assert!(indices.is_sorted_by(|a, b| a < b) && indices.iter().all(|at| page.contains(&at.0)));
    assert!(!listed || indices.len() == answer.symbols.len());
    let mut again = Selection::new(indices, page).preamble(answer.node, &answer.head, listed);
    wire::put_symbols(&answer.symbols, &mut again);
    assert_eq!(again, message, "an answer has one encoding");
    true
}

fn last_page(len: u16) -> std::ops::Range<u32> {
    (1 << 31) - 1 - u32::from(len)..1 << 31
}

pub fn answer_seeds() -> Vec<Vec<u8>> {
    let seed = |(len, stride, listed): (u16, usize, bool)| {
        let indices: Vec<_> = last_page(len).step_by(stride).map(PermutedIndex).collect();
        let (count, selection) = (indices.len() as u32, Selection::new(indices, last_page(len)));
        let (history, index_digest) = (Digest([3; 32]), selection.digest());
        let head = AnswerHead { version: 5, history, index_digest, count };
        let symbols = wire::symbol_bytes(&vec![Q - 1; count as usize]);
        [&len.to_le_bytes()[..], &selection.preamble(2, &head, listed), &symbols].concat()
    };
    [(3, 1, true), (40, 3, true), (60_000, 7_000, true), (40, 9, false)].map(seed).into()
}

/// Dimensions arrive in keys, manifests and statuses, and every length follows from them.
pub fn params(input: &[u8]) -> bool {
    let parsed = serde_json::from_slice::<Params>(input).ok();
    let Some(params) = parsed.filter(|params| params.validate().is_ok()) else { return false };
    assert!(params.repair_quorum() <= params.write_quorum() && params.spare() < params.nodes);
    assert!(params.node_bytes() > 0 && wire::update_len(&params) > 0);
    assert!(wire::top_read_len(&params) > 0);
    assert_eq!(params.page(params.pages() - 1).end, params.subpackets());
    for part in [Part::Matrices, Part::Shares, Part::Counts] {
        let chunks = part.chunks(&params);
        assert_eq!(part.chunk_bytes(&params, chunks), None);
        for chunk in (0..chunks).take(1).chain(chunks.checked_sub(1)) {
            assert!((1..=1 << 20).contains(&part.chunk_bytes(&params, chunk).unwrap()));
        }
    }
    true
}

pub fn params_seeds() -> Vec<Vec<u8>> {
    let sizes = [(Scheme::Case1, 1 << 14), (Scheme::Case2, 1 << 17), (Scheme::Direct, 1)];
    let params =
        |(scheme, segments)| Params::new(scheme, 1 << 31, 6, segments, &Settings::default());
    sizes.map(|size| serde_json::to_vec(&params(size).unwrap()).unwrap()).into()
}
