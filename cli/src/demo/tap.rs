//! A relay on loopback that keeps a copy of all that one local node receives and sends.

use std::{
    io, mem,
    sync::{Arc, Mutex},
};

use anyhow::Context;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

/// One request and its answer, as the bytes of HTTP/1.1.
#[derive(Default)]
pub(super) struct Exchange {
    request: Vec<u8>,
    answer: Vec<u8>,
}

fn body(message: &[u8]) -> &[u8] {
    let head = message.windows(4).position(|four| four == b"\r\n\r\n");
    head.map_or(&[], |len| &message[len + 4..])
}

impl Exchange {
    /// Whether it is a POST to a path that ends in `/step`.
    pub fn posts(&self, step: &str) -> bool {
        let mut words = self.request.split(|&byte| byte == b' ');
        words.next() == Some(b"POST")
            && words.next().is_some_and(|path| path.ends_with(format!("/{step}").as_bytes()))
    }

    pub fn received(&self) -> &[u8] {
        body(&self.request)
    }

    pub fn sent(&self) -> &[u8] {
        body(&self.answer)
    }
}

type Record = Arc<Mutex<Vec<Arc<Mutex<Exchange>>>>>;

/// It relays until it is dropped.
pub(super) struct Tap {
    /// What callers use in place of the node's own URL.
    pub url: String,
    record: Record,
    _relaying: JoinSet<()>,
}

impl Tap {
    pub async fn before(node_url: &str) -> anyhow::Result<Self> {
        let node = node_url.strip_prefix("http://").context("the node must speak plain HTTP")?;
        let node = node.to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        let record = Record::default();
        let shared = record.clone();
        let mut relaying = JoinSet::new();
        relaying.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                connections.spawn(relay(caller, node.clone(), shared.clone()));
            }
        });
        Ok(Self { url, record, _relaying: relaying })
    }

    /// The exchanges since the last call, in the order in which they began.
    pub fn take(&self) -> Vec<Exchange> {
        let exchanges = mem::take(&mut *self.record.lock().expect("no holder panics"));
        exchanges.iter().map(|one| mem::take(&mut *one.lock().expect("no holder panics"))).collect()
    }
}

async fn relay(mut caller: TcpStream, node: String, record: Record) -> io::Result<()> {
    let mut node = TcpStream::connect(node).await?;
    caller.set_nodelay(true)?;
    node.set_nodelay(true)?;
    let mut current = Arc::<Mutex<Exchange>>::default();
    // Callers wait for an answer before they ask again, so a change of direction ends a message.
    let mut is_answered = true;
    loop {
        let [mut up, mut down] = [(); 2].map(|()| Vec::with_capacity(1 << 14));
        let len = tokio::select! {
            len = caller.read_buf(&mut up) => len?,
            len = node.read_buf(&mut down) => len?,
        };
        if len == 0 {
            return Ok(());
        }
        if is_answered && !up.is_empty() {
            current = Arc::default();
            record.lock().expect("no holder panics").push(current.clone());
        }
        is_answered = up.is_empty();
        {
            let mut exchange = current.lock().expect("no holder panics");
            exchange.request.extend(&up);
            exchange.answer.extend(&down);
        }
        node.write_all(&up).await?;
        caller.write_all(&down).await?;
    }
}
