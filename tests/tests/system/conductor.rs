//! `pruw conduct`, as a platform and an operator use it.

mod operations;
mod replicas;
mod rounds;
mod via;
mod waits;

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    path::PathBuf,
    process::{Child, Stdio},
    time::Duration,
};

use pruw_client::Scheme;
use pruw_tests::{Lab, Model, http_client, program, random_weights, scheme_options};
use reqwest::{Method, RequestBuilder};
use serde_json::Value;

const KEY: &str = "--key m/conductor.key";

async fn create(lab: &Lab, spare: u32) -> Model {
    lab.create("m", &random_weights(40, 1), scheme_options(Scheme::Case1, spare)).await
}

/// A service that logs JSON to a file. It is killed when this is dropped.
struct Service {
    process: Child,
    url: String,
    token: String,
    log: PathBuf,
}

impl Service {
    fn start(lab: &Lab, line: &str, token: String) -> Self {
        let log = lab.path(&format!("{}.log", rand::random::<u64>()));
        let mut command = program().command();
        command.current_dir(lab.dir()).args(line.split_whitespace()).env_remove("PRUW_LOG");
        command.arg("--log-json").stdout(Stdio::piped()).stderr(File::create(&log).unwrap());
        let mut service = Self { process: command.spawn().unwrap(), url: "".into(), token, log };
        let first = BufReader::new(service.process.stdout.as_mut().unwrap()).lines().next();
        let first = first.unwrap_or_else(|| panic!("{}", service.log())).unwrap();
        service.url = first.strip_prefix("listening on ").unwrap().to_owned();
        service
    }

    /// A conductor for the model that [`create`] made.
    fn conductor(lab: &Lab, flags: &str) -> Self {
        let token = lab.run(&format!("conduct {KEY} --print-token")).ok().stdout;
        Self::start(
            lab,
            &format!("conduct {KEY} --listen 127.0.0.1:0 {flags}"),
            token.trim().into(),
        )
    }

    fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    fn anonymous(&self, method: Method, path: &str) -> RequestBuilder {
        http_client().request(method, format!("{}{path}", self.url))
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.anonymous(method, path).bearer_auth(&self.token)
    }

    async fn get(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::GET, path)).await
    }

    async fn close(&self, round: u64) -> Answer {
        Answer::to(self.request(Method::POST, &format!("/v1/rounds/{round}/close"))).await
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[derive(Debug)]
struct Answer {
    status: u16,
    text: String,
}

impl Answer {
    async fn to(request: RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        Self { status: response.status().as_u16(), text: response.text().await.unwrap() }
    }

    #[track_caller]
    fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        serde_json::from_str(&self.text).unwrap()
    }

    /// Asserts a problem with this code, whose detail has `words`.
    #[track_caller]
    fn refused(self, status: u16, code: &str, words: &str) {
        let problem: Value = serde_json::from_str(&self.text).unwrap();
        assert_eq!((self.status, problem["code"].as_str()), (status, Some(code)), "{problem}");
        assert!(problem["detail"].as_str().unwrap().contains(words), "{problem}");
    }
}

async fn eventually(what: &str, holds: impl AsyncFn() -> bool) {
    let wait = async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    assert!(tokio::time::timeout(Duration::from_secs(60), wait).await.is_ok(), "never: {what}");
}
