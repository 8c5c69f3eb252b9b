//! Trainers who reach a conductor over HTTPS.

use pruw_tests::Lab;

use super::{Service, init_node, run_with, save_weights};

#[test]
fn a_trainer_goes_through_a_conductor_only_if_its_certificate_is_under_the_roots() {
    let lab = Lab::new(4);
    let folder = lab.dir();
    save_weights(folder);
    let create = "create m --cluster cluster.toml --weights w.safetensors --out keys";
    lab.run(&format!("{create} --guarded --min-updates 1")).ok();
    lab.run("enroll ada --key keys/owner.key").ok();
    for holder in ["platform", "other"] {
        init_node(folder, holder, "127.0.0.1");
    }
    let conduct = "conduct --key keys/conductor.key --listen 127.0.0.1:0 --close-after-updates 1 \
        --tls-certificate platform/certificate.pem --tls-private-key platform/private-key.pem";
    let service = Service::start(folder, &[], conduct);
    assert!(service.url.starts_with("https://"), "{}", service.url);

    let push =
        format!("push --key ada.key --delta w.safetensors --wait --json --via {}", service.url);
    run_with(folder, &[("SSL_CERT_FILE", "other/certificate.pem")], &push).fails(&["certificate"]);
    let pushed = run_with(folder, &[("SSL_CERT_FILE", "platform/certificate.pem")], &push).json();
    assert_eq!(pushed["outcome"], "included");
}
