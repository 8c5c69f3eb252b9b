//! Reading a page from only as many nodes as decoding needs. The others send a digest.

use std::sync::Arc;

use pruw_core::wire::{self, Answer, AnswerDigest, AnswerHead};

use super::{Point, Reader};
use crate::{
    Cause,
    net::{Answers, Link, Request},
};

enum Reply {
    /// A node of release 1 sends this even if it was asked for a digest.
    Whole(Answer),
    Digest(AnswerDigest),
}

impl Reply {
    fn head(&self) -> AnswerHead {
        match self {
            Self::Whole(answer) => answer.head,
            Self::Digest(digest) => digest.head,
        }
    }
}

impl Reader<'_> {
    /// Enough answers to decode, and the further nodes whose digests agree with them. `None` if
    /// anything is amiss, which the whole answers of all nodes then sort out.
    pub(super) async fn frugal_page(
        &self,
        page: u32,
        pinned: Option<Point>,
    ) -> Option<(Answers<Answer>, Vec<u32>)> {
        let params = self.nodes.params();
        let givers = self.nodes.pick_many(params.quorum() as usize);
        let replies = self.ask_frugally(page, pinned.map(|point| point.version), &givers).await;
        let head =
            replies.ok.iter().map(|(_, reply)| reply.head()).max_by_key(|head| head.version)?;
        let mut answers = Answers { ok: Vec::new(), failed: replies.failed };
        let mut digests = Vec::new();
        for (node, reply) in replies.ok {
            match reply {
                _ if reply.head().version < head.version => {
                    let behind = Cause::Behind(reply.head().version);
                    answers.failed.push(self.nodes.link(node).failure(behind));
                }
                _ if reply.head() != head => return None,
                Reply::Whole(answer) => answers.ok.push((node, answer)),
                Reply::Digest(digest) => digests.push((node, digest)),
            }
        }
        let is_usable = answers.ok.len() + digests.len() >= params.write_quorum() as usize
            && answers.ok.iter().any(|(_, answer)| answer.selection.is_some())
            && pinned.is_none_or(|point| point.history == head.history);
        let _working = self.work.start();
        let shares: Vec<_> =
            answers.ok.iter().map(|(node, answer)| (*node, &answer.symbols[..])).collect();
        let words = params.answer_code().reconcile(&shares).ok().filter(|_| is_usable)?;
        let agrees = |&(node, digest): &(u32, AnswerDigest)| {
            digest == AnswerDigest::new(node, head, &wire::symbol_bytes(&words.share(node)))
        };
        let vouchers = digests.iter().map(|&(node, _)| node).collect();
        digests.iter().all(agrees).then_some((answers, vouchers))
    }

    async fn ask_frugally(
        &self,
        page: u32,
        version: Option<u64>,
        givers: &[u32],
    ) -> Answers<Reply> {
        let params = self.nodes.params();
        let path = self.path(page, version);
        let ask = |link: Arc<Link>| {
            let node = link.node();
            let decode = self.decoder(node, page, version);
            let form = if givers.contains(&node) {
                format!("indices={}", node == givers[0])
            } else {
                "digest=true".to_owned()
            };
            let request = Request::get(format!("{path}&{form}"))
                .limit(Answer::max_len(&params.page(page)) + 32);
            async move {
                let bytes = link.bytes(request).await?;
                AnswerDigest::decode(&bytes)
                    .map_or_else(|| decode(&bytes).map(Reply::Whole), |own| Ok(Reply::Digest(own)))
            }
        };
        // Digests come at once, so only a whole answer tells how long the others may take.
        let has_whole = |replies: &[(u32, Reply)]| {
            replies.iter().any(|(_, reply)| matches!(reply, Reply::Whole(_)))
        };
        self.nodes
            .gather_until(&self.nodes.all(), params.write_quorum() as usize, has_whole, ask)
            .await
    }
}
