//! Rounds that are too large for a node or a conductor to hold in memory.

use pruw_tests::{Lab, guarded_options, random_weights};

use super::assert_sound;

/// With 8 updates at half of its rows, the rows of a round are 24 MB. That is three times what is
/// kept in memory, five batches of a shuffle, and two stored records.
const LARGE: usize = 1_200_000;

#[tokio::test(flavor = "multi_thread")]
async fn a_round_that_passes_through_temporary_files_is_exact_and_leaves_none() {
    let lab = Lab::new(5);
    let mut model = lab.create("m", &random_weights(LARGE, 1), guarded_options(0.5, 1, 1)).await;
    for name in 0..8 {
        let (_, sent) = model.push(name).await;
        model.add(&sent);
    }
    assert_eq!(model.conductor().commit().await.unwrap().included.len(), 8);
    assert_sound(&model).await;

    for pid in (1..=5).map(|node| lab.pid(node).unwrap()) {
        let open = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        let targets = open.filter_map(|entry| std::fs::read_link(entry.path()).ok());
        let unnamed = targets.filter(|path| path.to_string_lossy().ends_with("(deleted)"));
        let in_data = unnamed.filter(|path| path.starts_with(lab.path("")));
        assert_eq!(Vec::from_iter(in_data), Vec::<std::path::PathBuf>::new());
    }
}
