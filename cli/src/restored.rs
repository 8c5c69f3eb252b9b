//! `pruw restored`.

use std::fmt::Write;

use pruw_client::{Owner, Restored};

use crate::output::{KeyArgs, note};

#[derive(Debug, clap::Args)]
pub(crate) struct RestoredArgs {
    #[command(flatten)]
    key: KeyArgs,
    /// The highest version that the model had before the restore, or any higher number (default:
    /// 1,000 after the backup's; a model with a privacy budget needs it)
    #[arg(long, value_name = "VERSION")]
    reached: Option<u64>,
}

pub(crate) async fn run(RestoredArgs { key, reached }: RestoredArgs) -> anyhow::Result<()> {
    let done = key.open(Owner::with_options)?.restored(reached).await?;
    key.client.print(&done, describe(&done)?)?;
    note(
        "Before the conductor starts, repeat any `pruw revoke` that is missing here. Then back \
         the nodes up again.",
    );
    Ok(())
}

fn describe(Restored { version, keys, privacy, .. }: &Restored) -> Result<String, std::fmt::Error> {
    let mut text = format!(
        "version {version} has the backup's values; the rounds between are void, and their \
         updates are lost"
    );
    if let Some(spending) = privacy {
        write!(text, "\nprivacy budget: {spending}")?;
    }
    let revoked = keys.iter().filter(|(_, revoked)| **revoked).map(|(name, _)| name.as_str());
    let revoked: Vec<_> = revoked.collect();
    let list = if revoked.is_empty() { "none".to_owned() } else { revoked.join(", ") };
    write!(text, "\n{} keys hold; revoked: {list}", keys.len() - revoked.len())?;
    Ok(text)
}
