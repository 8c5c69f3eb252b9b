//! The model after some rounds, worked out from the inputs alone.
//!
//! Other tests add up what `Trainer::sent` says was sent, and so cannot see a wrong selection, a
//! wrong weight or a residual that leaks.

use pruw_client::Scheme;
use pruw_tests::{Lab, scheme_options, vector};
use rand::{RngExt, SeedableRng, rngs::StdRng};

/// Enough subpackets for selection to go by a sampled floor, in every scheme below.
const LEN: usize = 36_000;
const WEIGHTS: [f64; 2] = [0.25, 0.5];

/// Moves the largest `count` subpackets of `residual` into `model`. `None` if the last place is
/// contested, where the trainer's `f32` scores may choose otherwise.
fn send(residual: &mut [f64], model: &mut [f64], size: usize, count: usize) -> Option<()> {
    let length = |subpacket: &[f64]| subpacket.iter().map(|value| value * value).sum::<f64>();
    let mut ranked: Vec<_> = residual.chunks(size).map(length).zip(0..).collect();
    ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
    for &(_, subpacket) in &ranked[..count] {
        for place in subpacket * size..LEN.min((subpacket + 1) * size) {
            model[place] += std::mem::take(&mut residual[place]);
        }
    }
    (ranked[count - 1].0 > ranked[count].0 * 1.000_001).then_some(())
}

#[tokio::test]
async fn every_scheme_gives_the_model_that_the_inputs_call_for() {
    let mut rng = StdRng::seed_from_u64(3);
    // Multiples of 2^-16, so that no weight, sum or step rounds them.
    let mut draw = || -> Vec<f64> {
        (0..LEN).map(|_| f64::from(rng.random_range(-60_000..60_000)) / 65_536.0).collect()
    };
    let tensor = |values: &[f64]| vector(&Vec::from_iter(values.iter().map(|&value| value as f32)));
    for (scheme, nodes, mix) in [
        (Scheme::Case1, 4, false),
        (Scheme::Case2, 6, true),
        (Scheme::Direct, 3, false),
        (Scheme::Direct, 4, true),
    ] {
        let lab = Lab::new(nodes);
        let mut expected = draw();
        let mut options = scheme_options(scheme, 0);
        options.plan.segments = options.plan.segments.map(|_| 900);
        options.plan.settings.write_rate = 0.02;
        options.plan.settings.mix = mix;
        let model = lab.create("m", &tensor(&expected), options).await;
        let params = *model.owner.key().params();
        let mut trainers = WEIGHTS.map(|weight| (model.trainer(), weight, vec![0.0; LEN]));
        for _ in 0..3 {
            for (trainer, weight, residual) in &mut trainers {
                let delta = draw();
                trainer.submit(&tensor(&delta), *weight).await.unwrap();
                residual.iter_mut().zip(delta).for_each(|(kept, change)| *kept += *weight * change);
                send(
                    residual,
                    &mut expected,
                    params.subpacket_size as usize,
                    params.written as usize,
                )
                .expect("this seed has no tie");
            }
            model.conductor().commit().await.unwrap();
        }
        let pulled = model.owner.pull(None).await.unwrap().weights;
        assert!(pulled.get("w").unwrap().to_f64() == expected, "{scheme}, mixed: {mix}");
    }
}
