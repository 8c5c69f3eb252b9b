//! A request times out on silence, and never while its bytes flow.

use std::{fs, io, sync::Arc, time::Duration};

use pruw_client::{Cause, CreateOptions, Owner, Scheme, Trainer};
use pruw_tests::{Lab, random_weights, scheme_options};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::Mutex,
    time::sleep,
};

use super::timing_out_after;

const TIMEOUT: u64 = 4;
/// Each of two nodes gets 40 kB of shares, which vanish into the kernel's buffers at once.
const PARAMETERS: usize = 10_000;
/// The shares take a third longer than the timeout.
const BYTES_PER_SECOND: u32 = 15_000;
const SHARES: usize = 2 * 4 * PARAMETERS;

/// One link that the connections to all nodes share, in both directions.
#[derive(Clone)]
struct Wire {
    /// The bytes that it has yet to carry slowly. The rest is fast, to keep the tests short.
    slow: Arc<Mutex<usize>>,
    /// A connection carries this many bytes each way, and then stays open and silent.
    carried: usize,
}

impl Wire {
    /// Leads the lab's cluster file through a new wire.
    async fn before(lab: &Lab, slow: usize, carried: usize) -> Self {
        let wire = Self { slow: Arc::new(Mutex::new(slow)), carried };
        let before = fs::read_to_string(lab.cluster_file()).unwrap();
        let mut after = before.clone();
        for target in before.split('"').filter_map(|text| text.strip_prefix("http://")) {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let address = listener.local_addr().unwrap();
            after = after.replace(&format!("{target}\""), &format!("{address}\""));
            tokio::spawn(wire.clone().serve(listener, target.to_owned()));
        }
        fs::write(lab.cluster_file(), after).unwrap();
        wire
    }

    async fn serve(self, listener: TcpListener, target: String) -> io::Result<()> {
        loop {
            let (from_client, to_client) = listener.accept().await?.0.into_split();
            let (from_node, to_node) = TcpStream::connect(&target).await?.into_split();
            tokio::spawn(self.clone().carry(from_client, to_node));
            tokio::spawn(self.clone().carry(from_node, to_client));
        }
    }

    async fn carry(self, mut from: OwnedReadHalf, mut to: OwnedWriteHalf) -> io::Result<()> {
        let mut packet = [0; 1500];
        let mut carried = 0;
        while carried < self.carried {
            let len = from.read(&mut packet).await?;
            if len == 0 {
                return Ok(());
            }
            let mut slow = self.slow.lock().await;
            if *slow > 0 {
                sleep(Duration::from_secs(len as u64) / BYTES_PER_SECOND).await;
                *slow = slow.saturating_sub(len);
            }
            drop(slow);
            to.write_all(&packet[..len]).await?;
            carried += len;
        }
        std::future::pending().await
    }
}

fn options() -> CreateOptions {
    let mut options = scheme_options(Scheme::Direct, 0);
    options.client = timing_out_after(TIMEOUT);
    options
}

async fn creates_slowly(lab: Lab) {
    Wire::before(&lab, SHARES, usize::MAX).await;
    lab.create("m", &random_weights(PARAMETERS, 1), options()).await.check().await;
}

#[tokio::test]
async fn an_upload_goes_on_while_its_bytes_flow() {
    // The second lab's proxies collect a whole body, so its nodes cannot say how far one is.
    let proxied = Lab::proxied(2).await;
    tokio::join!(creates_slowly(Lab::new(2)), creates_slowly(proxied));
}

#[tokio::test]
async fn a_download_goes_on_while_its_bytes_flow() {
    let lab = Lab::new(2);
    let wire = Wire::before(&lab, 0, usize::MAX).await;
    let model = lab.create("m", &random_weights(PARAMETERS, 1), options()).await;
    *wire.slow.lock().await = SHARES;
    let key = model.owner.trainer_key();
    let mut reader = Trainer::with_options(&key, timing_out_after(TIMEOUT)).unwrap();
    reader.sync().await.unwrap();
    assert!(reader.fixed_point().unwrap() == model.clear);
}

#[tokio::test]
async fn an_upload_that_stops_times_out_although_its_node_answers() {
    let lab = Lab::new(2);
    Wire::before(&lab, 0, 200_000).await;
    // If the node did not count, this many bytes would be granted more than four minutes.
    let weights = random_weights(1 << 18, 1);
    let cluster = lab.cluster().unwrap();
    let create = Owner::create(&cluster, "m", &weights, lab.path("m"), options());
    let created = tokio::time::timeout(Duration::from_secs(120), create).await;
    let error = created.expect("the upload was waited for").map(drop).unwrap_err();
    assert_eq!(error.nodes().unwrap().failures[0].cause, Cause::TimedOut, "{error}");
}
