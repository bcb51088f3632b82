//! The client's side of one request: its blocks in both directions, and the repeat that Echo asks for.

use alloc::boxed::Box;
use alloc::vec::Vec;

use super::Failure;
use crate::block::Block;
use crate::wire::{BLOCK1, BLOCK2, ETAG, Message, SIZE1, SIZE2, Type};
use crate::{Code, Config, Request, Response};

/// A peer that refuses every Echo must not keep us asking.
const MAX_ECHOES: u8 = 2;

pub(super) struct Transfer {
    pub(super) request: Request,
    max_body: usize,
    /// The block of the request body that is out, if the body needs blocks.
    upload: Option<Block>,
    exponent: u8,
    download: Option<Box<Download>>,
    echoes: u8,
    /// Whether the answer has changed between its blocks, and is being fetched again.
    is_refetching: bool,
}

struct Download {
    first: Response,
    etag: Option<Vec<u8>>,
    body: Vec<u8>,
    exponent: u8,
}

impl Transfer {
    pub(super) fn new(request: Request, config: &Config) -> Self {
        let (exponent, max_body) = (config.block_exponent.min(request.block_exponent()), config.max_response_body);
        let mut transfer =
            Self { request, max_body, upload: None, exponent, download: None, echoes: 0, is_refetching: false };
        transfer.restart();
        transfer
    }

    pub(super) fn restart(&mut self) {
        self.upload = Some(Block::at(0, self.exponent)).filter(|block| self.request.payload.len() > block.size());
        self.download = None;
    }

    pub(super) fn is_refetching(&self) -> bool {
        self.is_refetching
    }

    pub(super) fn next_message(&mut self) -> (Type, Message) {
        let mut message = Message::from_request(&self.request);
        let body = &self.request.payload;
        if let Some(download) = &self.download {
            message.add_number(BLOCK2, Some(Block::at(download.body.len(), download.exponent).value()));
            // The body of a FETCH names the resource, so it goes with every block, unless it needed blocks itself.
            if self.request.method == Code::FETCH && self.upload.is_none() {
                message.set_payload(body);
            }
        } else {
            let (block, part) = self.upload.and_then(|block| block.cut(body)).unzip();
            self.upload = block;
            message.add_number(BLOCK1, block.map(Block::value));
            message.add_number(SIZE1, block.filter(|block| block.number == 0).map(|_| body.len() as u32));
            message.set_payload(part.unwrap_or(body));
            let is_last = block.is_none_or(|block| !block.more) && self.request.method != Code::EMPTY;
            message.add_number(BLOCK2, (is_last && self.exponent < 6).then(|| Block::at(0, self.exponent).value()));
        }
        (if self.request.confirmable { Type::Confirmable } else { Type::NonConfirmable }, message)
    }

    /// Takes the answer to the last message. Returns the whole response, or nothing if another message is due.
    pub(super) fn advance(&mut self, answer: Message) -> Result<Option<Response>, Failure> {
        let (block1, block2) = (answer.block(BLOCK1), answer.block(BLOCK2));
        let (etag, announced) = (answer.values(ETAG).next().cloned(), answer.number(SIZE2));
        let response = answer.into_response();
        self.request.echo = response.echo.clone().or(self.request.echo.take());
        if response.code == Code::UNAUTHORIZED && response.echo.is_some() && self.echoes < MAX_ECHOES {
            self.echoes += 1;
            self.restart();
            return Ok(None);
        }
        if self.download.is_none() && self.continue_upload(response.code, block1)? {
            return Ok(None);
        }
        if announced.is_some_and(|size| size as usize > self.max_body) || response.payload.len() > self.max_body {
            return Err(Failure::TooLarge);
        }
        match block2 {
            Some(block) => self.add_block(response, block, etag),
            None if self.download.is_some() && response.code.is_success() => {
                Err(Failure::Protocol("the answer stopped coming in blocks"))
            }
            None => Ok(Some(response)),
        }
    }

    fn continue_upload(&mut self, code: Code, acknowledged: Option<Block>) -> Result<bool, Failure> {
        let sent = self.upload.map_or(self.request.payload.len(), Block::size);
        if let Some(wanted) = acknowledged.filter(|wanted| code == Code::REQUEST_TOO_LARGE && wanted.size() < sent) {
            self.exponent = self.exponent.min(wanted.exponent);
            self.restart();
            return Ok(true);
        }
        match (self.upload.filter(|block| block.more && code.is_success()), acknowledged) {
            (Some(sent), Some(block)) if block.number == sent.number || block.offset() == sent.offset() => {
                self.upload = Some(Block::at(sent.offset() + sent.size(), sent.exponent.min(block.exponent)));
                Ok(true)
            }
            (Some(_), _) => Err(Failure::Protocol("the peer did not acknowledge the block that was sent")),
            (None, _) if code == Code::CONTINUE => Err(Failure::Protocol("the peer asked for a block after the last")),
            (None, _) => Ok(false),
        }
    }

    fn add_block(&mut self, part: Response, block: Block, etag: Option<Vec<u8>>) -> Result<Option<Response>, Failure> {
        let download = self.download.get_or_insert_with(|| {
            Box::new(Download { first: part.clone(), etag: etag.clone(), body: Vec::new(), exponent: block.exponent })
        });
        if etag != download.etag && etag.is_some() || part.code != download.first.code {
            // A server that has taken a retransmission for a new request has replaced its answer.
            if core::mem::replace(&mut self.is_refetching, true) {
                return Err(Failure::Protocol("the answer changed between its blocks"));
            }
            self.restart();
            return Ok(None);
        }
        if !block.fits(part.payload.len()) || block.offset() != download.body.len() {
            return Err(Failure::Protocol("a block of the answer is out of place or of the wrong size"));
        }
        if download.body.len() + part.payload.len() > self.max_body {
            return Err(Failure::TooLarge);
        }
        download.body.extend_from_slice(&part.payload);
        download.exponent = block.exponent.min(self.exponent);
        Ok(self.download.take_if(|_| !block.more).map(|whole| whole.first.with_payload(whole.body)))
    }
}
