//! Ways of training that could leave a model wrong without a word.

mod changes;
mod guarded;
mod habits;
mod ranges;
mod rollback;

use pruw_client::{CreateOptions, Scheme, Tensor, Trainer, Weights};
use pruw_tests::scheme_options;

/// A model whose rounds may have a single update.
fn options(write_rate: f64) -> CreateOptions {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.plan.settings.write_rate = write_rate;
    options.plan.settings.min_updates = 1;
    options
}

fn floats(tensors: &[(&str, &[f32])]) -> Weights {
    let vectors =
        tensors.iter().map(|&(name, all)| (name, Tensor::new(&[all.len()], all).unwrap()));
    vectors.collect()
}

/// One tensor of the model as the nodes hold it now.
async fn read(trainer: &mut Trainer, name: &str) -> Vec<f32> {
    trainer.sync().await.unwrap();
    let values = trainer.weights().unwrap().get(name).unwrap().to_f64();
    values.into_iter().map(|value| value as f32).collect()
}
