//! The rules for one device, as plainly as they can be written. It shares no code with the state machine.

use super::script::{Change, Setup, Token};
use crate::model::State;

/// Three intervals, in seconds like all times here.
const PASS: i64 = 180;

#[derive(Clone, Copy)]
struct Answer {
    token: Token,
    asked: i64,
    seen: i64,
    expires: i64,
}

pub(super) struct Reference {
    now: i64,
    setup: Setup,
    /// The answer that counts.
    answer: Option<Answer>,
    has_been_silent: bool,
    highest_boot: Option<u64>,
    /// The highest boot count before that one, and when it was outdone.
    earlier_boot: (u64, i64),
    /// Every state that it has had.
    pub(super) states: Vec<State>,
}

impl Reference {
    pub(super) fn new() -> Self {
        Self {
            now: 0,
            setup: Setup::new(),
            answer: None,
            has_been_silent: false,
            highest_boot: None,
            earlier_boot: (0, i64::MIN),
            states: vec![State::Pending],
        }
    }

    fn state(&self) -> State {
        *self.states.last().unwrap()
    }

    fn enter(&mut self, state: State) {
        if state != self.state() {
            self.states.push(state);
        }
    }

    fn is_genuine(&self, token: Token) -> bool {
        token.key == self.setup.key
            || self.setup.former_key.is_some_and(|(key, until)| token.key == key && self.now < until)
    }

    fn verdict(&self, token: Token, highest_boot: Option<u64>) -> State {
        if self.setup.is_revoked || !self.is_genuine(token) || !token.has_the_nonce || Some(token.boot) < highest_boot {
            return State::Untrusted;
        }
        match self.setup.releases.get(token.software) {
            Some(Change::Approve) => State::Trusted,
            Some(Change::DeprecateUntil(end)) if self.now < *end => State::Warning,
            _ => State::Untrusted,
        }
    }

    fn has_run_out(&self) -> bool {
        self.answer.is_some_and(|answer| self.now >= answer.expires || self.now < answer.seen)
    }

    /// Works the state out from the beginning.
    fn judge(&mut self) {
        let Some(answer) = self.answer else {
            let silent = if self.has_been_silent { State::Unreachable } else { State::Pending };
            return self.enter(if self.setup.is_revoked { State::Untrusted } else { silent });
        };
        let verdict = self.verdict(answer.token, self.highest_boot);
        if self.is_genuine(answer.token) && answer.token.has_the_nonce && Some(answer.token.boot) > self.highest_boot {
            self.earlier_boot = (self.highest_boot.unwrap_or(answer.token.boot), answer.seen);
            self.highest_boot = Some(answer.token.boot);
        }
        self.enter(if verdict.is_pass() && self.has_run_out() { State::Unreachable } else { verdict });
    }

    /// Time alone only makes a state worse.
    pub(super) fn set_clock(&mut self, time: i64) {
        loop {
            self.now = if time < self.now { time } else { time.min(self.now + 10) };
            if self.state().is_pass() && self.has_run_out() {
                self.enter(State::Unreachable);
            }
            if self.answer.is_some_and(|answer| self.verdict(answer.token, self.highest_boot) == State::Untrusted) {
                self.enter(State::Untrusted);
            }
            if self.now == time {
                return;
            }
        }
    }

    pub(super) fn change(&mut self, setup: Setup) {
        self.setup = setup;
        self.judge();
    }

    pub(super) fn silence(&mut self) {
        self.has_been_silent = true;
        self.judge();
    }

    pub(super) fn token(&mut self, token: Token, asked: i64) {
        let mut new = Answer { token, asked, seen: self.now, expires: asked + PASS };
        if let Some(old) = self.answer.filter(|old| old.asked <= self.now)
            && (asked < old.asked || (asked == old.asked && self.state() == State::Untrusted))
        {
            let boot = if asked <= self.earlier_boot.1 { Some(self.earlier_boot.0) } else { self.highest_boot };
            if self.verdict(token, boot).is_pass() || (token == old.token && self.is_genuine(token)) {
                return;
            }
            new = Answer { asked: old.asked, expires: new.expires.min(self.now), ..new };
        }
        self.answer = Some(new);
        self.judge();
    }
}
