//! Who may call what, and keys that are given and ended.

use pruw_client::{Conductor, ErrorCode, Key, Owner, Scheme, Trainer};
use pruw_core::{
    ids::Token,
    round::{Attempt, Ballot, Goal, Next},
};
use pruw_tests::{Lab, Model, quick, random_weights, scheme_options};
use serde_json::{Value, json};

use super::{bytes_under, call, code, contains, edit, key_json, talkative, token};

async fn create(lab: &Lab, name: &str) -> Model {
    lab.create(name, &random_weights(16, 1), scheme_options(Scheme::Direct, 0)).await
}

/// Written apart from the node's own list. A route that is not named here is for the owner alone.
fn roles_of(operation: &str) -> &'static [&'static str] {
    match operation {
        "stage_sealed" | "list_sealed" | "guarded_read_step" => &["owner", "trainer", "conductor"],
        "guarded_round_step" | "guarded_handover_step" => &["owner", "conductor"],
        "health" | "ready" | "metrics" | "openapi" | "get_arrival" => &[],
        "get_model" | "get_outcome" | "list_summaries" => &["owner", "trainer", "conductor"],
        "read_top" | "read_changes" | "read_full" => &["owner", "trainer"],
        "stage_update" => &["trainer"],
        "list_rounds" | "seal_round" | "reopen_round" | "accept_round" | "apply_round" => {
            &["owner", "conductor"]
        }
        "begin_mix" | "get_mix" | "take_turn" | "get_vote" | "open_indices" | "note_indices"
        | "hold_subject" | "release_subjects" | "give_page" | "take_page" | "audit_subject"
        | "note_rounds" | "list_sums" | "adopt_delivery" => &["owner", "conductor"],
        _ => &["owner"],
    }
}

struct Route {
    name: String,
    method: String,
    url: String,
    body: Value,
}

/// Every operation that node 1 serves, aimed at the model `m`, with those that end keys last.
async fn routes(lab: &Lab) -> Vec<Route> {
    let (_, spec) = call("GET", &format!("{}/openapi.json", lab.url(1)), None, &Value::Null).await;
    let spec: Value = serde_json::from_slice(&spec).unwrap();
    let id = "5e".repeat(32);
    let values = [
        ("{round}/{step}", "1/seal"),
        ("handovers/{step}", "handovers/give"),
        ("reads/{step}", "reads/shares"),
        ("{model}", "m"),
        ("{round}", "1"),
        ("{id}", &id),
        ("{attempt}", &id),
        ("{part}", "shares"),
        ("{chunk}", "0"),
        ("{reason}", "rotation"),
    ];
    let mut routes = Vec::new();
    for (path, methods) in spec["paths"].as_object().unwrap() {
        let path =
            values.iter().fold(path.clone(), |path, (name, value)| path.replace(name, value));
        assert!(!path.contains('{'), "{path} has a parameter with no value here");
        for (method, operation) in methods.as_object().unwrap() {
            let name = operation["operationId"].as_str().unwrap().to_owned();
            assert_eq!(operation["x-roles"], json!(roles_of(&name)), "{name}");
            let body = operation["requestBody"]["content"]["application/json"]["example"].clone();
            let (method, url) = (method.to_uppercase(), format!("{}{path}", lab.url(1)));
            routes.push(Route { name, method, url, body });
        }
    }
    routes.sort_by_key(|route| (route.name == "delete_model", route.name == "put_grants"));
    routes
}

#[tokio::test]
async fn every_route_admits_its_roles_and_no_one_else() {
    let lab = talkative(2);
    let (model, _other) = (create(&lab, "m").await, create(&lab, "other").await);
    for name in ["ada", "gone"] {
        model.owner.enroll(name).await.unwrap().save(lab.path(&format!("m/{name}.key"))).unwrap();
    }
    model.owner.revoke("gone").await.unwrap();
    let of = |key: &str, node| Some(token(&lab, &format!("{key}.key"), node));
    let stored = of("m/owner", 1).map(|token| Token::hash_text(token.as_bytes()).to_string());
    let callers = [
        ("no token", None),
        ("an empty token", Some(String::new())),
        ("the hash that the node stores", stored),
        ("a revoked trainer", of("m/gone", 1)),
        ("another model's trainer", of("other/trainer", 1)),
        ("another model's conductor", of("other/conductor", 1)),
        ("another node's owner", of("m/owner", 2)),
        ("another node's trainer", of("m/trainer", 2)),
        ("another node's conductor", of("m/conductor", 2)),
        ("trainer", of("m/trainer", 1)),
        ("trainer", of("m/ada", 1)),
        ("conductor", of("m/conductor", 1)),
        ("owner", of("m/owner", 1)),
    ];
    let (routes, before) = (routes(&lab).await, model.owner.status().await.unwrap());
    assert!(routes.len() >= 30);
    for admitted in [false, true] {
        for Route { name, method, url, body } in &routes {
            let roles = roles_of(name);
            let in_turn = |who: &&str| (roles.is_empty() || roles.contains(who)) == admitted;
            for (who, token) in callers.iter().filter(|(who, _)| in_turn(who)) {
                let (status, answer) = call(method, url, token.as_deref(), body).await;
                let as_it_should = match (admitted, *who) {
                    (true, _) => status < 500 && ![401, 403].contains(&status),
                    (false, "owner" | "trainer" | "conductor") => [401, 403].contains(&status),
                    (false, _) => status == 401,
                };
                assert!(as_it_should, "{name} answered {who} with {status} {}", code(&answer));
            }
        }
        if !admitted {
            assert_eq!(model.owner.status().await.unwrap(), before);
            assert_eq!(model.check().await, 0);
        }
    }
    let kept = bytes_under(&lab.node_dir(1));
    assert!(contains(&kept, "/v1/models/{model}/grants"), "the log has every request");
    for (who, token) in &callers[3..] {
        assert!(!contains(&kept, token.as_ref().unwrap()), "the node kept the token of {who}");
    }
}

async fn submit(key: &Key, seed: u64) -> Result<(), Option<ErrorCode>> {
    let mut trainer = Trainer::with_options(key, quick()).unwrap();
    trainer.submit(&random_weights(16, seed), 0.5).await.map(drop).map_err(|error| error.code())
}

#[tokio::test]
async fn an_enrolled_key_is_good_for_one_update_a_round_until_it_is_revoked() {
    let mut lab = Lab::new(2);
    let model = create(&lab, "m").await;
    lab.run("enroll ada --key m/owner.key").ok();
    let (ada, bob) =
        (Key::load(lab.path("ada.key")).unwrap(), model.owner.enroll("bob").await.unwrap());
    for round in 1..=2 {
        assert_eq!(submit(&ada, 1).await, Ok(()));
        lab.restart_all();
        assert_eq!(submit(&ada, 2).await, Err(Some(ErrorCode::AlreadySubmitted)));
        assert_eq!(submit(&bob, 3).await, Ok(()));
        let committed = model.conductor().commit().await.unwrap();
        assert_eq!((committed.version, committed.included.len()), (round, 2));
    }

    lab.run("revoke ada --key m/owner.key").ok();
    lab.run("revoke trainer --key m/owner.key").ok();
    lab.restart_all();
    for key in [&ada, &model.owner.trainer_key()] {
        assert_eq!(submit(key, 4).await, Err(Some(ErrorCode::KeyRevoked)));
    }
    lab.run("pull --key ada.key --out x").fails(&["revoked"]);
    assert_eq!(submit(&bob, 5).await, Ok(()));
    assert_eq!(
        lab.run("keys --key m/owner.key").ok().stdout,
        "ada (revoked)\nbob\nconductor\ntrainer (revoked)\n"
    );
    for (line, words) in [
        ("enroll ada", "revoked for good"),
        ("enroll conductor", "choose another"),
        ("enroll ../eve --out eve.key", "a name is"),
        ("enroll eve --out m/owner.key", "choose another --out"),
        ("revoke eve", "no key named eve"),
        ("revoke conductor", "rotate"),
    ] {
        lab.run(&format!("{line} --key m/owner.key")).fails(&[words]);
    }
}

#[tokio::test]
async fn a_revocation_with_a_node_down_holds_at_the_others_and_survives_a_repair() {
    let mut lab = Lab::new(3);
    let model = lab.create("m", &random_weights(16, 1), scheme_options(Scheme::Direct, 1)).await;
    let ada = model.owner.enroll("ada").await.unwrap();
    ada.save(lab.path("ada.key")).unwrap();
    lab.kill(3);
    lab.run("revoke ada --key m/owner.key").fails(&["node 3", "repeat this later"]);
    std::fs::remove_dir_all(lab.node_dir(3).join("data")).unwrap();
    lab.restart(3).unwrap();
    assert_eq!(submit(&ada, 1).await, Err(Some(ErrorCode::KeyRevoked)));
    model.owner.repair().await.unwrap();
    let (url, token) = (format!("{}/v1/models/m", lab.url(3)), token(&lab, "ada.key", 3));
    assert_eq!(code(&call("GET", &url, Some(&token), &Value::Null).await.1), "key_revoked");
}

#[tokio::test]
async fn nodes_refuse_a_round_of_too_few_updates_whatever_the_conductor_does() {
    let lab = Lab::new(2);
    let model = create(&lab, "m").await;
    model.push(1).await;
    let step = async |node, name: &str, body: Value| {
        let url = format!("{}/v1/models/m/rounds/1/{name}", lab.url(node));
        call("POST", &url, Some(&token(&lab, "m/conductor.key", node)), &body).await.1
    };
    let ballot = Ballot { number: 1, proposer: 1 };
    let mut sealed = Vec::new();
    for node in lab.nodes() {
        let answer = step(node, "seal", json!(ballot)).await;
        sealed.push((node, serde_json::from_slice(&answer).unwrap()));
    }
    let mut params = *model.owner.key().params();
    params.min_updates = 1;
    let attempt = Attempt { params, goal: Goal::Close, ballot };
    let Next::Accept(mut proposal) = attempt.after_seal(&sealed, 0) else {
        panic!("one update is enough for this conductor");
    };
    // The second time, the one update is listed twice.
    for expected in ["too_few_updates", "bad_request"] {
        assert_eq!(code(&step(1, "accept", json!(proposal)).await), expected);
        assert_eq!(code(&step(1, "apply", json!(proposal.decision)).await), expected);
        proposal.decision.included.extend_from_within(..);
    }
    assert_eq!(model.check().await, 0);
}

#[tokio::test]
async fn no_debug_output_or_error_shows_a_secret() {
    let lab = Lab::new(2);
    let model = create(&lab, "m").await;
    let (key, file) = (model.owner.key(), key_json(&lab, "m/owner.key"));
    let (seed, admin) = (file["seed"].as_str().unwrap(), token(&lab, "m/owner.key", 1));
    let conductor = model.owner.conductor_key();
    let mut shown = format!(
        "{:#?}",
        (
            (key, lab.cluster(), conductor.service_token()),
            (Owner::new(key), Trainer::new(key), Conductor::new(key)),
            pruw_tests::vector(&[0.123_456]),
        )
    );
    // Secrets in the wrong place, where a parser would quote them.
    edit(&lab.path("m/owner.key"), "\"owner\"", &format!("\"{seed}\""));
    shown += &lab.run("status --key m/owner.key").fails(&["unknown variant"]).stderr;
    edit(&lab.cluster_file(), "admin_token = ", "");
    shown += &lab.cluster().unwrap_err().to_string();
    edit(&lab.cluster_file(), &format!("{admin}\""), &format!("{admin}\" = 1"));
    shown += &lab.cluster().unwrap_err().to_string();
    let secrets = [
        seed,
        file["authority"]["token_secret"].as_str().unwrap(),
        &admin,
        conductor.service_token().unwrap().expose(),
        "0.123456",
    ];
    assert!(secrets.iter().all(|secret| !shown.contains(&secret[..8])), "{shown}");
    let file = key_json(&lab, "m/conductor.key");
    assert!(["seed", "layout", "authority"].iter().all(|name| file.get(name).is_none()));
    assert!(key_json(&lab, "m/trainer.key").get("authority").is_none());
}
