//! Key files: what one role needs to use one model. `docs/develop/wire-guarded.md` gives their fields.

mod guard;

use std::{
    fmt, fs,
    io::Write,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use hmac::{Hmac, KeyInit, Mac};
use pruw_core::{
    Params, Rules, Settings,
    api::{Grant, Role, Setup},
    guarded::Dimensions,
    ids::{Digest, InstanceId, Name, Secret, Token},
    pairs,
    permutation::{Permutation, Replay},
    plan::{Plan, PlanOptions},
    text::{self, redact},
};
use pruw_migrations::KEY;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::Zeroizing;

use self::guard::GuardKey;
use crate::{
    Error, Result, TensorInfo,
    cluster::{self, Endpoint},
    files,
    layout::Layout,
};

/// What the owner asked for, so that a rotation can ask for the same.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Choices {
    write_rate: f64,
    read_rate: f64,
    spare: u32,
    segments: Option<u32>,
    leakage_bits: Option<f64>,
    node_bytes: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max_norm: Option<f64>,
}

impl Choices {
    pub fn of(options: &PlanOptions) -> Self {
        let Settings { write_rate, read_rate, spare, max_norm, .. } = options.settings;
        let leakage_bits = options.leakage_bits.map(|bits| bits.min(f64::MAX));
        Self {
            write_rate,
            read_rate,
            spare,
            segments: options.segments,
            leakage_bits,
            node_bytes: options.node_bytes,
            max_norm,
        }
    }

    pub fn options(&self, params: &Params, rules: Rules) -> PlanOptions {
        let mut options = PlanOptions::default();
        options.scheme = Some(params.scheme);
        options.segments = self.segments;
        options.leakage_bits = self.leakage_bits;
        options.node_bytes = self.node_bytes;
        let settings = &mut options.settings;
        settings.write_rate = self.write_rate;
        settings.read_rate = self.read_rate;
        settings.spare = self.spare;
        settings.collusion = params.collusion;
        settings.min_updates = params.min_updates;
        settings.balanced = params.balanced;
        settings.mix = rules.mix;
        settings.guarded = rules.guarded;
        settings.max_norm = self.max_norm;
        if let Some(privacy) = rules.privacy {
            settings.dp_epsilon = Some(privacy.budget.epsilon);
            settings.dp_delta = Some(privacy.budget.delta);
            settings.dp_rounds = Some(privacy.budget.rounds);
            settings.dp_earlier = privacy.earlier;
        }
        options
    }
}

/// What only the owner holds.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Authority {
    /// Every other token and every pair secret is derived from it, so a repair can give a lost node its credentials.
    pub token_secret: Secret,
    pub choices: Choices,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KeyFile {
    pub format: u64,
    pub role: Role,
    pub model: Name,
    /// The enrolled trainer whose key this is.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub holder: Option<Name>,
    pub instance: InstanceId,
    /// The instances that this one was rotated from, oldest first.
    pub earlier: Vec<InstanceId>,
    /// The last of those whose tensors a rotation replaced.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaced: Option<InstanceId>,
    pub params: Params,
    #[serde(default, skip_serializing_if = "Rules::is_plain")]
    pub rules: Rules,
    /// Trained values, without the padding.
    pub parameters: u64,
    pub allow_plain_http: bool,
    pub nodes: Vec<Endpoint>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service_token: Option<Token>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub authority: Option<Authority>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed: Option<Secret>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub guard: Option<GuardKey>,
}

impl KeyFile {
    /// The lowest format that holds the key, so that an earlier release can use every model that it
    /// knows how to, and is told to upgrade for the others.
    fn lowest_format(&self) -> u64 {
        let has_fp8 = self.layout.as_ref().is_some_and(Layout::has_fp8);
        if self.rules.guarded || self.replaced.is_some() || has_fp8 {
            3
        } else if self.rules.is_plain() {
            1
        } else {
            2
        }
    }

    fn check(&mut self) -> Result<(), String> {
        self.params.validate().map_err(|error| error.to_string())?;
        self.rules.validate(&self.params).map_err(|error| error.to_string())?;
        cluster::check(&mut self.nodes, self.allow_plain_http)?;
        let reads = self.role != Role::Conductor;
        let capacity = u64::from(self.params.subpackets()) * u64::from(self.params.subpacket_size);
        let whole = self.nodes.len() == self.params.nodes as usize
            && (1..=capacity).contains(&self.parameters)
            && capacity <= 2 * (self.parameters + u64::from(self.params.subpacket_size))
            && (self.seed.is_some(), self.layout.is_some()) == (reads, reads)
            && self.has_whole_guard()
            && self.authority.is_some() == (self.role == Role::Owner)
            && self.service_token.is_some() == (self.role == Role::Conductor)
            && self
                .layout
                .as_ref()
                .is_none_or(|layout| layout.parameters() as u64 == self.parameters);
        if whole {
            Ok(())
        } else {
            Err(format!("its fields do not make a whole {} key", self.role))
        }
    }
}

struct Shared {
    file: KeyFile,
    selection: Params,
    permutation: OnceLock<Permutation>,
    /// The folder that it was loaded from or first written to, if any.
    folder: OnceLock<PathBuf>,
    /// What the owner of a guarded model reads and checks with.
    owners_guard: OnceLock<GuardKey>,
}

/// The credentials of one role for one model. An owner's or a trainer's key also holds the
/// permutations and the tensors' names, shapes and scales. Clones share their memory.
#[derive(Clone)]
pub struct Key(Arc<Shared>);

impl Key {
    pub(crate) fn new(mut file: KeyFile) -> Self {
        file.format = file.lowest_format();
        let in_rows = Dimensions::of(&file.params, file.rules).map(|own| own.in_rows());
        let selection = in_rows.unwrap_or(file.params);
        let (permutation, folder, owners_guard) = Default::default();
        Self(Arc::new(Shared { file, selection, permutation, folder, owners_guard }))
    }

    /// Reads a key file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bytes = Zeroizing::new(fs::read(path).map_err(Error::io(path))?);
        let key = Self::parse(&bytes).map_err(|why| {
            Error::Key(format!("{} is not a usable pruw key: {why}", path.display()))
        })?;
        key.note_folder(files::folder_of(path));
        Ok(key)
    }

    /// Reads the content of a key file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::parse(bytes)
            .map_err(|why| Error::Key(format!("this is not a usable pruw key: {why}")))
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u64,
        }
        let malformed = |error: serde_json::Error| redact(&error.to_string());
        let text = text::decode(bytes).map_err(|error| error.to_string())?;
        let Versioned { format } = serde_json::from_str(&text).map_err(malformed)?;
        let current = KEY.upgrade(format, text.as_bytes()).map_err(|error| error.to_string())?;
        let mut file: KeyFile = serde_json::from_slice(&current).map_err(malformed)?;
        file.check().map(|()| Self::new(file))
    }

    /// Writes the key to a file that only its owner can read, replacing any that is there.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let write = |out: &mut std::io::BufWriter<&fs::File>| {
            serde_json::to_writer_pretty(&mut *out, self.file())?;
            out.write_all(b"\n")
        };
        files::replace(path.as_ref(), write).map_err(Error::io(path.as_ref()))
    }

    /// Whose key this is.
    pub fn role(&self) -> Role {
        self.file().role
    }

    /// The model's name.
    pub fn model(&self) -> &Name {
        &self.file().model
    }

    /// The enrolled trainer whose key this is, if it is not a shared one.
    pub fn holder(&self) -> Option<&Name> {
        self.file().holder.as_ref()
    }

    /// The model's first instance. Unlike its name, no other model has it, and a rotation keeps it.
    pub fn origin(&self) -> InstanceId {
        self.file().earlier.first().copied().unwrap_or(self.file().instance)
    }

    /// Whether a rotation has replaced the model's tensors since it was `instance`.
    pub(crate) fn had_other_tensors(&self, instance: InstanceId) -> bool {
        let KeyFile { earlier, replaced, .. } = self.file();
        let mut outdated = earlier.iter().rev().skip_while(|&&own| Some(own) != *replaced);
        outdated.any(|&own| own == instance)
    }

    /// If `names` leave out a trained tensor, a digest of those that they have. Trainers can compare
    /// it through a server, which cannot guess the names from it without the key's seed.
    #[doc(hidden)]
    pub fn tag_if_partial(&self, names: &[String]) -> Option<Digest> {
        let KeyFile { layout, seed, .. } = self.file();
        let named = layout.as_ref()?.named_by(names);
        let flags: Vec<u8> = named.iter().map(|&is_named| is_named.into()).collect();
        let parts = [&seed.as_ref()?.expose()[..], &flags];
        named.contains(&false).then(|| Digest::of("pruw/3/tensors", parts))
    }

    /// What a server shows trainers to prove that it was given a key that reads the model. A
    /// conductor's key has none.
    #[doc(hidden)]
    pub fn reader_tag(&self) -> Option<Digest> {
        Some(Digest::of("pruw/3/reader", [&self.file().seed.as_ref()?.expose()[..]]))
    }

    /// The model's dimensions.
    pub fn params(&self) -> &Params {
        &self.file().params
    }

    /// The options that the model's rounds follow.
    pub fn rules(&self) -> Rules {
        self.file().rules
    }

    /// The model's dimensions with what they cost and leak.
    pub fn plan(&self) -> Plan {
        Plan::under(self.rules(), self.file().params, self.file().parameters)
    }

    /// The model's tensors, in order. A conductor's key knows none.
    pub fn tensors(&self) -> Vec<TensorInfo> {
        self.file().layout.as_ref().map(Layout::describe).unwrap_or_default()
    }

    /// In a conductor's key, the token that callers of `pruw conduct` must show.
    pub fn service_token(&self) -> Option<&Token> {
        self.file().service_token.as_ref()
    }

    pub(crate) fn file(&self) -> &KeyFile {
        &self.0.file
    }

    pub(crate) fn folder(&self) -> Option<&Path> {
        self.0.folder.get().map(PathBuf::as_path)
    }

    pub(crate) fn note_folder(&self, folder: &Path) {
        // The process may change its working folder later.
        self.0.folder.get_or_init(|| std::path::absolute(folder).unwrap_or(folder.to_owned()));
    }

    /// Refuses a key of any role but `needed` and those in `also`.
    pub(crate) fn expect(&self, needed: Role, also: &[Role]) -> Result<()> {
        let found = self.role();
        if found == needed || also.contains(&found) {
            Ok(())
        } else {
            Err(Error::WrongRole { needed, found })
        }
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.file().layout.as_ref().expect("the key's role was checked")
    }

    pub(crate) fn permutation(&self) -> &Permutation {
        let seed = self.file().seed.as_ref().expect("the key's role was checked");
        self.0.permutation.get_or_init(|| Permutation::derive(self.selection(), seed))
    }

    /// The way to do without the permutation's table, unless that is there already.
    pub(crate) fn replay(&self) -> Option<Replay<'_>> {
        let seed = self.file().seed.as_ref().expect("the key's role was checked");
        Replay::new(self.selection(), seed).filter(|_| self.0.permutation.get().is_none())
    }

    pub(crate) fn authority(&self) -> &Authority {
        self.file().authority.as_ref().expect("the key's role was checked")
    }

    /// The token of the credential `name` at `node`. Node 0 stands for the conductor's service.
    fn token(&self, name: &Name, node: u32) -> Token {
        let mac = Hmac::<Sha256>::new_from_slice(self.authority().token_secret.expose());
        let mut mac = mac.expect("HMAC takes keys of any length");
        for part in [&self.file().instance.0[..], &node.to_le_bytes(), name.as_str().as_bytes()] {
            mac.update(part);
        }
        Token::from_secret(&Secret::new(mac.finalize().into_bytes().into()))
    }

    /// The rules and pair secrets of `node`. The same key always deals the same ones.
    pub(crate) fn setup(&self, node: u32) -> Setup {
        let secret = &self.authority().token_secret;
        Setup::new(
            self.rules(),
            pairs::deal(secret, self.file().instance, node, self.params().nodes),
        )
    }

    /// Every node's pair secrets, in order. Only for an owner's key.
    pub(crate) fn all_pairs(&self) -> Vec<pairs::Pairs> {
        let of_node = |node| pairs::Pairs::new(node, self.setup(node).pairs);
        (1..=self.params().nodes).map(of_node).collect()
    }

    /// What `node` stores of the credential `name`.
    pub(crate) fn grant(&self, name: &Name, node: u32, revoked: bool) -> Grant {
        let role = role_of(name);
        let personal = *name != shared_name(role);
        Grant {
            name: name.clone(),
            role,
            token_hash: self.token(name, node).hash(),
            personal,
            revoked,
        }
    }

    /// From the owner's key, the key with the credential `name`.
    pub(crate) fn derive(&self, name: &Name) -> Self {
        let mut file = KeyFile { role: role_of(name), authority: None, ..self.file().clone() };
        file.holder = (*name != shared_name(file.role)).then(|| name.clone());
        (1..)
            .zip(&mut file.nodes)
            .for_each(|(node, endpoint)| endpoint.token = self.token(name, node));
        file.guard = self.is_guarded().then(|| self.derive_guard(file.role, file.holder.as_ref()));
        if file.role == Role::Conductor {
            file.seed = None;
            file.layout = None;
            file.service_token = Some(self.token(name, 0));
        }
        Self::new(file)
    }
}

/// The name of the credential that a model starts with for a role.
pub(crate) fn shared_name(role: Role) -> Name {
    role.to_string().parse().expect("a role is a valid name")
}

fn role_of(name: &Name) -> Role {
    if *name == shared_name(Role::Conductor) { Role::Conductor } else { Role::Trainer }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({} of {})", self.role(), self.model())
    }
}
