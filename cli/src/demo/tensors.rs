//! The demo's classifier as named tensors.

use pruw_client::{Tensor, Weights};
use pruw_digits::{Mlp, TENSORS};

pub(super) fn mlp_of(weights: &Weights) -> Mlp {
    let values = |(_, tensor): (_, &Tensor)| tensor.to_vec::<f32>().expect("the model is f32");
    Mlp(weights.iter().flat_map(values).collect())
}

pub(super) fn weights_of(model: &Mlp) -> Weights {
    let tensor =
        |((name, shape), values)| (name, Tensor::new(shape, values).expect("the lengths match"));
    TENSORS.into_iter().zip(model.parts()).map(tensor).collect()
}
