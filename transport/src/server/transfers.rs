//! The server's side of block-wise transfers (RFC 7959).

use alloc::vec::Vec;
use core::hash::{BuildHasher, Hash, Hasher};
use core::time::Duration;

use rand::Rng;

use crate::block::Block;
use crate::table::{KeyedHasher, Table, keyed_hasher};
use crate::wire::{BLOCK1, BLOCK2, CONTENT_FORMAT, ETAG, Message, REQUEST_TAG, SIZE1, SIZE2, URI_PATH, URI_QUERY};
use crate::{Code, Config, Instant, Peer, Response};

/// How long a transfer may pause between blocks: the longest that a client keeps retransmitting.
const TRANSFER_LIFETIME: Duration = Duration::from_secs(93);

/// What a request says about blocks.
pub(super) struct BlockInfo {
    /// A hash of the peer, method, URI and Request-Tag, which together name a transfer. Tokens may differ by block.
    key: u64,
    /// A hash of the body, unless there is none or it came in blocks.
    body: Option<u64>,
    block1: Option<Block>,
    block2: Option<Block>,
}

pub(super) enum Assembled {
    /// The application gets this body.
    Whole(Vec<u8>),
    /// The block layer answers by itself.
    Answered(Message),
}

impl BlockInfo {
    pub(super) fn is_upload(&self) -> bool {
        self.block1.is_some()
    }
}

impl Assembled {
    pub(super) fn refusal(response: &Response) -> Self {
        Self::Answered(Message::from_response(response, &response.payload))
    }
}

struct Download {
    response: Response,
    request_body: Option<u64>,
    etag: [u8; 4],
}

pub(super) struct Transfers {
    config: Config,
    hasher: KeyedHasher,
    uploads: Table<u64, (Option<u32>, Vec<u8>)>,
    downloads: Table<u64, Download>,
}

impl Transfers {
    pub(super) fn new(config: Config, rng: &mut impl Rng) -> Self {
        Self {
            config,
            hasher: keyed_hasher(rng),
            uploads: Table::new(config.transfers, TRANSFER_LIFETIME, rng),
            downloads: Table::new(config.transfers, TRANSFER_LIFETIME, rng),
        }
    }

    pub(super) fn block_info(&self, peer: Peer, message: &Message) -> BlockInfo {
        let mut hasher = self.hasher.build_hasher();
        (peer, message.code()).hash(&mut hasher);
        for option in [URI_PATH, URI_QUERY, REQUEST_TAG] {
            for value in message.values(option) {
                (option, value).hash(&mut hasher);
            }
        }
        let block1 = message.block(BLOCK1);
        let body = Some(message.payload()).filter(|body| !body.is_empty() && block1.is_none());
        BlockInfo {
            key: hasher.finish(),
            body: body.map(|body| self.hasher.hash_one(body)),
            block1,
            block2: message.block(BLOCK2),
        }
    }

    pub(super) fn receive(&mut self, now: Instant, block_info: &BlockInfo, message: &Message) -> Assembled {
        let payload = message.payload();
        let outcome = match (block_info.block1, block_info.block2) {
            (_, Some(Block { exponent: 7, .. })) => Err(Response::error(Code::BAD_REQUEST, "reserved block size")),
            (_, Some(block)) if block.number > 0 => self.later_block(now, block_info, block).map(Assembled::Answered),
            (Some(block), _) => self.upload(now, block_info.key, block, message),
            (None, _) => self.check_size(payload.len()).map(|()| Assembled::Whole(payload.into())),
        };
        outcome.unwrap_or_else(|refusal| Assembled::refusal(&refusal))
    }

    fn check_size(&self, size: usize) -> Result<(), Response> {
        if size <= self.config.max_request_body {
            return Ok(());
        }
        let size_limit = self.config.max_request_body.try_into().ok();
        Err(Response { size_limit, ..Response::error(Code::REQUEST_TOO_LARGE, "body too large") })
    }

    fn upload(&mut self, now: Instant, key: u64, block: Block, message: &Message) -> Result<Assembled, Response> {
        let earlier = self.uploads.remove(now, &key);
        let (format, payload) = (message.number(CONTENT_FORMAT), message.payload());
        if !block.fits(payload.len()) {
            return Err(Response::error(Code::BAD_REQUEST, "payload does not match the block size"));
        }
        let mut body = match earlier {
            _ if block.number == 0 => Vec::new(),
            Some((first_format, body)) if first_format == format && body.len() == block.offset() => body,
            _ => return Err(Response::error(Code::REQUEST_INCOMPLETE, "a block is missing")),
        };
        self.check_size((body.len() + payload.len()).max(message.number(SIZE1).unwrap_or(0) as usize))?;
        if !block.more {
            // If the answer asks for Echo, some clients repeat only this block.
            self.uploads.insert(now, key, (format, body.clone()));
        }
        body.extend_from_slice(payload);
        if !block.more {
            return Ok(Assembled::Whole(body));
        }
        self.uploads.insert(now, key, (format, body));
        let mut reply = Message::new(Code::CONTINUE);
        reply.add_number(
            BLOCK1,
            Some(Block { exponent: block.exponent.min(self.config.block_exponent), ..block }.value()),
        );
        Ok(Assembled::Answered(reply))
    }

    /// Serves a block from the stored response. The application is never asked again, since a second signature would
    /// not fit the blocks of the first.
    fn later_block(&mut self, now: Instant, block_info: &BlockInfo, block: Block) -> Result<Message, Response> {
        let unknown = || Response::error(Code::REQUEST_INCOMPLETE, "start again at block 0");
        let download = self.downloads.remove(now, &block_info.key).ok_or_else(unknown)?;
        // Some clients repeat the body with each block and some do not; another body is another request.
        let reply = match block_info.body.zip(download.request_body) {
            Some((this, first)) if this != first => Err(unknown()),
            _ => self.cut(&download, block).ok_or(Response::error(Code::BAD_REQUEST, "no such block")),
        };
        self.downloads.insert(now, block_info.key, download);
        reply
    }

    pub(super) fn first_block(&mut self, now: Instant, block_info: &BlockInfo, response: Response) -> Message {
        if response.echo.is_none() && block_info.block1.is_some() {
            self.uploads.remove(now, &block_info.key);
        }
        // A client that sends small blocks can hardly take large ones.
        let exponent =
            block_info.block2.or(block_info.block1).map_or(6, |block| block.exponent).min(self.config.block_exponent);
        let first = Block::at(0, exponent);
        let success = response.code.is_success();
        let mut reply = if response.payload.len() > first.size() && (success || response.payload.len() > 64) {
            let etag = (self.hasher.hash_one(&response.payload[..]) as u32).to_be_bytes();
            let download = Download { response, request_body: block_info.body, etag };
            let reply = self.cut(&download, first).unwrap_or(Message::new(download.response.code));
            self.downloads.insert(now, block_info.key, download);
            reply
        } else {
            self.downloads.remove(now, &block_info.key);
            let mut reply = Message::from_response(&response, &response.payload);
            reply.add_number(BLOCK2, block_info.block2.filter(|_| success).map(|_| first.value()));
            reply
        };
        reply.add_number(BLOCK1, block_info.block1.map(Block::value));
        reply
    }

    fn cut(&self, download: &Download, asked: Block) -> Option<Message> {
        let body = &download.response.payload;
        let (block, part) = Block::at(asked.offset(), asked.exponent.min(self.config.block_exponent)).cut(body)?;
        let mut reply = Message::from_response(&download.response, part);
        reply.add(ETAG, &download.etag);
        reply.add_number(BLOCK2, Some(block.value()));
        reply.add_number(SIZE2, (block.number == 0).then_some(body.len() as u32));
        Some(reply)
    }
}
