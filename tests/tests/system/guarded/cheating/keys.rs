//! What a key file lets its holder do, without the SDK's care for the protocol.

use std::fs;

use pruw_client::Key;
use pruw_core::{
    api::{Problem, Report},
    guarded::{
        Dimensions, Epoch,
        keys::{Dealer, Member},
    },
    ids::{InstanceId, Secret},
    pairs::{self, Pairs},
    permutation::Permutation,
    wire::{BINARY, PermutedIndex},
};
use pruw_tests::http_client;
use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

const JSON: &str = "application/json";

pub struct Holder {
    pub key: Key,
    fields: Value,
    client: reqwest::Client,
}

impl Holder {
    pub fn of(key: &Key) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("key");
        key.save(&path).unwrap();
        let fields = serde_json::from_slice(&fs::read(path).unwrap()).unwrap();
        Self { key: key.clone(), fields, client: http_client() }
    }

    /// The field of the key file at a JSON pointer.
    pub fn field<T: DeserializeOwned>(&self, pointer: &str) -> T {
        T::deserialize(self.fields.pointer(pointer).expect(pointer)).unwrap()
    }

    pub fn instance(&self) -> InstanceId {
        self.field("/instance")
    }

    /// The real subpacket, or a guarded model's real row, under an index. Not for a conductor.
    pub fn real(&self, index: u32) -> usize {
        let guarded = Dimensions::of(self.key.params(), self.key.rules());
        let params = guarded.map_or(*self.key.params(), |dimensions| dimensions.in_rows());
        Permutation::derive(&params, &self.field("/seed")).real(PermutedIndex(index)).0 as usize
    }

    /// The pair secrets that this owner has dealt to `node`.
    pub fn pairs_of(&self, node: u32) -> Pairs {
        let secret = self.field("/authority/token_secret");
        Pairs::new(node, pairs::deal(&secret, self.instance(), node, self.key.params().nodes))
    }

    /// All the secrets that this owner has dealt to `node` of a guarded model.
    pub fn member(&self, node: u32) -> Member {
        let dimensions = Dimensions::of(self.key.params(), self.key.rules()).unwrap();
        let secret: Secret = self.field("/authority/token_secret");
        let dealer = Dealer { secret: &secret, instance: self.instance(), dimensions };
        let setup = dealer.node_setup(node, Epoch::FIRST, Vec::new());
        Member::new(dimensions, self.instance(), setup, self.pairs_of(node))
    }

    /// Sends `body` to a path under the model's.
    async fn send(
        &self,
        method: Method,
        node: u32,
        path: &str,
        (media, body): (&str, Vec<u8>),
    ) -> Result<Vec<u8>, Problem> {
        let entry = &self.fields["nodes"][node as usize - 1];
        let [url, token] = ["url", "token"].map(|name| entry[name].as_str().unwrap());
        let url = format!("{url}/v1/models/{}{path}", self.key.model());
        let request = self.client.request(method, url).bearer_auth(token);
        let response = request.header("content-type", media).body(body).send().await.unwrap();
        let is_success = response.status().is_success();
        let answer = response.bytes().await.unwrap();
        if is_success { Ok(answer.into()) } else { Err(serde_json::from_slice(&answer).unwrap()) }
    }

    pub async fn report(&self, node: u32) -> Report {
        let answer = self.send(Method::GET, node, "", (JSON, Vec::new())).await;
        serde_json::from_slice(&answer.unwrap()).unwrap()
    }

    pub async fn post_json(
        &self,
        node: u32,
        path: &str,
        body: &impl Serialize,
    ) -> Result<Vec<u8>, Problem> {
        self.send(Method::POST, node, path, (JSON, serde_json::to_vec(body).unwrap())).await
    }

    pub async fn post(&self, node: u32, path: &str, body: Vec<u8>) -> Result<Vec<u8>, Problem> {
        self.send(Method::POST, node, path, (BINARY, body)).await
    }
}
