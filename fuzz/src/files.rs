//! Keys and trainer state. Nothing here opens a connection.

use std::sync::LazyLock;

use pruw_client::{Conductor, Key, Owner, Role, Trainer};

use crate::KEY;

pub fn key(input: &[u8]) -> bool {
    let Ok(key) = Key::from_bytes(input) else { return false };
    assert_eq!(key.tensors().is_empty(), key.role() == Role::Conductor);
    if key.params().subpackets() <= 1 << 10 {
        assert!(key.plan().leakage_bits >= 0.0);
    }
    if let Ok(owner) = Owner::new(&key) {
        owner.plan_options();
        assert_eq!(owner.trainer_key().tensors(), key.tensors());
        assert!(Conductor::new(&owner.conductor_key()).is_ok());
    }
    true
}

pub fn key_seeds() -> Vec<Vec<u8>> {
    let conductor = include_str!("../seeds/conductor.key");
    let utf16 = conductor.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![KEY.into(), include_str!("../seeds/owner.key").into(), conductor.into(), utf16]
}

/// The input is a state without its checksum, which no mutation would get past.
pub fn state(input: &[u8]) -> bool {
    static PARSED: LazyLock<Key> = LazyLock::new(|| Key::from_bytes(KEY.as_bytes()).unwrap());
    let restore = |bytes: &[u8]| {
        let mut trainer = Trainer::new(&PARSED).unwrap();
        trainer.restore_state(bytes).map(|()| trainer)
    };
    let bytes = [input, &crc32fast::hash(input).to_le_bytes()].concat();
    let Ok(trainer) = restore(&bytes) else { return false };
    let _ = trainer.weights();
    for receipt in trainer.in_flight() {
        trainer.sent(&receipt).expect("it is in flight");
        trainer.seen_by(1, &receipt);
    }
    let saved = trainer.export_state();
    assert!(restore(&saved).expect("it was just saved").export_state() == saved);
    true
}

pub fn state_seeds() -> Vec<Vec<u8>> {
    let (content, _) = include_bytes!("../seeds/trainer.state").split_last_chunk::<4>().unwrap();
    vec![content.into()]
}
