//! Models as people hold them: in shards, in wrappers and in lists.

use std::fs;

use pruw_client::{Key, Tensor, Weights};
use pruw_tests::{Lab, Ran};

fn named(tensors: &[(&str, &[f32])]) -> Weights {
    let tensor = |values: &[f32]| Tensor::new(&[values.len()], values).unwrap();
    tensors.iter().map(|&(name, values)| (name, tensor(values))).collect()
}

/// The command line, on two nodes.
struct Shell(Lab);

impl Shell {
    fn create(weights: &Weights, flags: &str) -> Self {
        let shell = Self(Lab::new(2));
        weights.save(shell.0.path("in")).unwrap();
        shell.create_from("in", flags).ok();
        shell
    }

    fn create_from(&self, path: &str, flags: &str) -> Ran {
        let line = "create m --cluster cluster.toml --out . --scheme direct --min-updates 1";
        self.0.run(&format!("{line} --weights {path} {flags}"))
    }

    fn push(&self, delta: &Weights, flags: &str) -> Ran {
        delta.save(self.0.path("delta")).unwrap();
        self.0.run(&format!("push --key trainer.key --delta delta {flags}"))
    }

    fn commit(&self) -> Weights {
        self.0.run("commit --key conductor.key").ok();
        self.0.run("pull --key trainer.key --out out").ok();
        Weights::load(self.0.path("out")).unwrap()
    }

    fn always(&self, key: &str) -> Vec<String> {
        let tensors = Key::load(self.0.path(key)).unwrap().tensors();
        tensors.into_iter().filter(|tensor| tensor.always).map(|tensor| tensor.name).collect()
    }
}

#[test]
fn create_and_push_take_a_folder_of_shards_or_its_index() {
    let shell = Shell(Lab::new(2));
    fs::create_dir(shell.0.path("hub")).unwrap();
    named(&[("a", &[1.0, 2.0])]).save(shell.0.path("hub/m-1-of-2.safetensors")).unwrap();
    named(&[("b", &[-3.0])]).save(shell.0.path("hub/m-2-of-2.safetensors")).unwrap();
    let index = r#"{"weight_map": {"a": "m-1-of-2.safetensors", "b": "m-2-of-2.safetensors"}}"#;
    fs::write(shell.0.path("hub/m.safetensors.index.json"), index).unwrap();
    shell.create_from("hub", "--write-rate 1").ok();
    for path in ["hub", "hub/m.safetensors.index.json"] {
        shell.0.run(&format!("push --key trainer.key --delta {path}")).ok();
    }
    assert_eq!(shell.commit(), named(&[("a", &[3.0, 6.0]), ("b", &[-9.0])]));
}

#[test]
fn a_wrappers_part_of_a_name_is_matched_when_that_is_unambiguous() {
    let weights = named(&[("enc.w", &[0.0]), ("b", &[0.0]), ("module.b", &[0.0])]);
    let shell = Shell::create(&weights, "--write-rate 1");
    let push = |names: &[&str]| {
        shell.push(&named(&names.iter().map(|&name| (name, &[1.0][..])).collect::<Vec<_>>()), "")
    };
    for name in ["module.enc.w", "_module.enc.w", "_orig_mod.module.enc.w", "enc._orig_mod.w"] {
        push(&[name]).ok();
    }
    push(&["module.b"]).ok();
    push(&["_module.b"]).fails(&["could be the model's \"b\" or \"module.b\""]);
    push(&["enc.w", "module.enc.w"]).fails(&["both stand for the model's \"enc.w\""]);
    push(&["mymodule.enc.w"]).fails(&["not in the model", "the model has \"enc.w\""]);
    assert_eq!(shell.commit(), named(&[("enc.w", &[4.0]), ("b", &[0.0]), ("module.b", &[1.0])]));
}

#[test]
fn a_variance_in_a_list_is_recognised_and_does_not_overshoot() {
    let layer = |kernel: &[f32], scale: f32, variance: f32| {
        named(&[("0", kernel), ("1", &[scale]), ("2", &[0.0]), ("3", &[0.0]), ("4", &[variance])])
    };
    let shell = Shell(Lab::new(2));
    layer(&[0.0; 16], 1.0, 0.5).save(shell.0.path("in")).unwrap();
    let created = shell.create_from("in", "--write-rate 0.25").ok();
    let mut variance = 0.5;
    for round in 0..6 {
        let change = if round < 3 { 1.0 } else { 0.0 };
        shell.push(&layer(&[change; 16], 0.0, 0.125 - variance), "--state state").ok();
        variance = shell.commit().get("4").unwrap().to_vec::<f32>().unwrap()[0];
        assert!(variance > 0.0, "{variance} in round {round}");
    }
    assert_eq!(variance, 0.125);
    assert!(created.stderr.contains("running statistics: 3, 4"), "{created:?}");
}

#[test]
fn a_rotation_can_mark_more_tensors_as_statistics() {
    let weights = named(&[("w", &[0.0; 14]), ("bn.running_var", &[1.0]), ("ema", &[1.0])]);
    let shell = Shell::create(&weights, "--write-rate 0.25");
    assert_eq!(shell.always("trainer.key"), ["bn.running_var"]);
    shell.0.run("rotate --key owner.key --out new --always other").fails(&["none of that name"]);
    shell.0.run("rotate --key owner.key --out new --always em*").ok();
    assert_eq!(shell.always("new/trainer.key"), ["bn.running_var", "ema"]);
}
