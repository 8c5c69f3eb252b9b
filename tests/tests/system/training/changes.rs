//! Models that get other tensors, and tensors of kinds that cannot be trained.

use pruw_client::{DType, Key, Owner, RotateOptions, Tensor, Trainer, Warning, Weights};
use pruw_tests::{Lab, vector};

use super::{floats, options, read};

fn format_of(lab: &Lab, key: &str) -> serde_json::Value {
    let file: serde_json::Value =
        serde_json::from_slice(&std::fs::read(lab.path(key)).unwrap()).unwrap();
    file["format"].clone()
}

#[tokio::test]
async fn a_head_grows_at_a_rotation_and_enrolled_trainers_go_on() {
    let lab = Lab::new(2);
    let mut options = options(0.5);
    options.tensors.frozen.push("base".into());
    let start = floats(&[("base", &[3.0]), ("body", &[1.0; 3]), ("head", &[0.0; 5])]);
    let model = lab.create("m", &start, options).await;
    model.owner.enroll("gone").await.unwrap();
    model.owner.revoke("gone").await.unwrap();
    let mut site = Trainer::new(&model.owner.enroll("site").await.unwrap()).unwrap();
    site.sync().await.unwrap();
    site.submit(&floats(&[("head", &[5.0, 4.0, 3.0, 2.0, 1.0])]), 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();
    let longer = floats(&[("head", &[0.0, 0.0, 0.0, 0.0, 0.0, 0.5, 0.5])]);
    let refusal = site.submit(&longer, 1.0).await.unwrap_err().to_string();
    assert!(refusal.contains("rotate --weights"), "{refusal}");

    let head = [5.0, 4.0, 3.0, 2.0, 0.0, 6.0, 7.0];
    let grown = floats(&[("base", &[3.0]), ("body", &[1.0; 3]), ("head", &head), ("new", &[9.0])]);
    grown.save(lab.path("grown.safetensors")).unwrap();
    let ran = lab.run("rotate --key m/owner.key --out new --weights grown.safetensors").ok();
    assert!(!ran.stderr.contains("have replaced other values"), "{}", ran.stderr);
    assert!(!lab.path("new/enrolled/gone.key").exists());
    assert_eq!(format_of(&lab, "new/enrolled/site.key"), 3);
    site.sync().await.unwrap_err();

    let state = site.export_state();
    let key = Key::load(lab.path("new/enrolled/site.key")).unwrap();
    assert_eq!(key.tensors()[0].range, None, "it is still frozen");
    let mut site = Trainer::new(&key).unwrap();
    site.restore_state(&state).unwrap();
    assert_eq!(site.sync().await.unwrap().version, 1);
    assert_eq!(site.weights().unwrap(), grown);
    site.submit(&longer, 1.0).await.unwrap();
    lab.run("commit --key new/conductor.key").ok();
    assert_eq!(read(&mut site, "head").await, [5.0, 4.0, 3.0, 2.0, 0.0, 6.5, 7.5]);

    // A state from before the new tensors also fits the keys of later rotations.
    lab.run("rotate --key new/owner.key --out last").ok();
    let mut site = Trainer::new(&Key::load(lab.path("last/enrolled/site.key")).unwrap()).unwrap();
    site.restore_state(&state).unwrap();
    assert_eq!(read(&mut site, "new").await, [9.0]);
}

#[tokio::test]
async fn weights_that_were_pulled_before_the_last_round_get_a_warning() {
    let lab = Lab::new(2);
    let model = lab.create("m", &vector(&[0.0; 4]), options(1.0)).await;
    model.trainer().submit(&vector(&[1.0; 4]), 1.0).await.unwrap();
    model.conductor().commit().await.unwrap();
    let mut options = RotateOptions::default();
    options.weights = Some(vector(&[0.0; 4]));
    let warnings = model.owner.rotate(lab.path("new"), options).await.unwrap().warnings;
    assert!(warnings.iter().any(|warning| matches!(warning, Warning::Overwritten { .. })));
}

#[tokio::test]
async fn fp8_is_kept_if_it_is_frozen_and_refused_otherwise() {
    let lab = Lab::new(2);
    let mut weights = vector(&[0.0; 4]);
    let e4m3 = Tensor::from_bytes(DType::F8E4m3, &[4], vec![0x38, 0xc0, 0x7e, 0x01]).unwrap();
    let e5m2 = Tensor::from_bytes(DType::F8E5m2, &[2], vec![0x3c, 0x7b]).unwrap();
    assert_eq!(e4m3.to_f64(), [1.0, -2.0, 448.0, 1.0 / 512.0]);
    assert_eq!(e5m2.to_f64(), [1.0, 57344.0]);
    weights.insert("base.a", e4m3);
    weights.insert("base.b", e5m2);
    let cluster = lab.cluster().unwrap();
    let refused = Owner::create(&cluster, "m", &weights, lab.path("m"), options(1.0)).await;
    assert!(refused.unwrap_err().to_string().contains("too coarse to be trained"));

    let mut options = options(1.0);
    options.tensors.frozen.push("base.*".into());
    let model = lab.create("m", &weights, options).await;
    assert_eq!(format_of(&lab, "m/trainer.key"), 3);
    let mut trainer = model.trainer();
    trainer.sync().await.unwrap();
    weights.insert("w", Tensor::new(&[4], &[1f32; 4]).unwrap());
    trainer.submit_trained(&weights, 1.0, Default::default()).await.unwrap();
    model.conductor().commit().await.unwrap();
    lab.run("pull --key m/trainer.key --out got.safetensors").ok();
    let got = Weights::load(lab.path("got.safetensors")).unwrap();
    assert!(weights.iter().all(|(name, tensor)| got.get(name) == Some(tensor)));
}
