//! Devices differ in the method and the DTLS identity that they take. This finds what one takes, and remembers it.

use avow_transport::{Code, Failure, HandshakeCause, HandshakeError, Response};

/// After this many rounds with no answer, the device's pass has ended, and its firmware may be another.
const SILENT_ROUNDS_TO_FORGET: u8 = 3;

/// One of the keys that a challenge may present.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct PskChoice {
    pub(crate) is_former: bool,
    pub(crate) has_short_identity: bool,
}

/// Which choices a device has besides the default.
#[derive(Clone, Copy, Default)]
pub(crate) struct PskOptions {
    pub(crate) has_former: bool,
    pub(crate) has_short_identity: bool,
}

/// How a device is asked first. It is kept from round to round.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Preference {
    pub(crate) by_post: bool,
    pub(crate) psk: PskChoice,
    has_method_worked: bool,
    silent_rounds: u8,
}

/// How a device is asked now, and what else this round has tried.
#[derive(Default)]
pub(crate) struct Attempt {
    pub(crate) preference: Preference,
    has_tried_other_method: bool,
    has_tried_other_key: bool,
    has_tried_other_identity: bool,
    /// Whether silence ends the round even though the device was never heard.
    is_silence_final: bool,
}

impl Attempt {
    pub(crate) fn new(preference: Preference) -> Self {
        Self {
            preference,
            is_silence_final: preference.has_method_worked || preference.silent_rounds > 0,
            ..Self::default()
        }
    }

    /// For a caller that deals with silence itself.
    pub(crate) fn with_method(by_post: bool) -> Self {
        Self { preference: Preference { by_post, ..Preference::default() }, is_silence_final: true, ..Self::default() }
    }

    /// Changes the attempt if another is worth making at once, and says whether it did.
    pub(crate) fn vary(
        &mut self,
        outcome: &Result<Response, Failure>,
        handshake: Option<&HandshakeError>,
        options: impl FnOnce() -> PskOptions,
    ) -> bool {
        let is_method_suspect = match (outcome, handshake) {
            (_, Some(error)) => return self.vary_psk(error.cause(), options()),
            (Ok(response), _) => [Code::METHOD_NOT_ALLOWED, Code::NOT_IMPLEMENTED].contains(&response.code()),
            (Err(Failure::Reset), _) => true,
            (Err(Failure::TimedOut), _) => !self.is_silence_final,
            (Err(_), _) => false,
        };
        if !is_method_suspect || self.has_tried_other_method {
            return false;
        }
        self.has_tried_other_method = true;
        self.preference.by_post ^= true;
        true
    }

    fn vary_psk(&mut self, cause: HandshakeCause, options: PskOptions) -> bool {
        let (psk, is_refused) = (&mut self.preference.psk, cause == HandshakeCause::KeyRefused);
        let is_about_key = is_refused || cause == HandshakeCause::KeyUnanswered;
        if is_about_key && options.has_former && !self.has_tried_other_key {
            self.has_tried_other_key = true;
            psk.is_former ^= true;
        } else if is_refused && options.has_short_identity && !self.has_tried_other_identity {
            // Both keys get their turn under the other identity too.
            (self.has_tried_other_identity, self.has_tried_other_key) = (true, false);
            psk.has_short_identity ^= true;
        } else {
            return false;
        }
        true
    }

    /// What the next round starts with.
    pub(crate) fn finish(self, has_token: bool, is_silent: bool) -> Preference {
        let last = self.preference;
        if has_token {
            return Preference { has_method_worked: true, silent_rounds: 0, ..last };
        }
        if !is_silent {
            return Preference::default();
        }
        let silent_rounds = last.silent_rounds.saturating_add(1);
        let has_method_worked = last.has_method_worked && silent_rounds < SILENT_ROUNDS_TO_FORGET;
        // While nothing is known to work, the methods take turns.
        Preference { by_post: last.by_post ^ !has_method_worked, has_method_worked, silent_rounds, ..last }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The methods that each round sends to a device, as F and P.
    fn rounds(
        preference: &mut Preference,
        count: usize,
        answer: impl Fn(bool) -> Result<Code, Failure>,
    ) -> Vec<String> {
        let round = |_| {
            let (mut attempt, mut sent) = (Attempt::new(*preference), String::new());
            loop {
                sent.push(if attempt.preference.by_post { 'P' } else { 'F' });
                let outcome = answer(attempt.preference.by_post).map(Response::new);
                if !attempt.vary(&outcome, None, || unreachable!()) {
                    let has_token = outcome.as_ref().is_ok_and(|response| response.code().is_success());
                    *preference = attempt.finish(has_token, outcome == Err(Failure::TimedOut));
                    return sent;
                }
            }
        };
        (0..count).map(round).collect()
    }

    #[test]
    fn post_is_tried_after_each_way_of_turning_fetch_down_and_is_kept() {
        let refusals =
            [Ok(Code::METHOD_NOT_ALLOWED), Ok(Code::NOT_IMPLEMENTED), Err(Failure::Reset), Err(Failure::TimedOut)];
        for refusal in refusals {
            let answer = |by_post| if by_post { Ok(Code::CHANGED) } else { refusal };
            assert_eq!(rounds(&mut Preference::default(), 3, answer), ["FP", "P", "P"]);
        }
    }

    #[test]
    fn a_silent_device_is_asked_once_a_round_and_its_method_is_kept_for_a_while() {
        let mut preference = Preference::default();
        assert_eq!(rounds(&mut preference, 4, |_| Err(Failure::TimedOut)), ["FP", "F", "P", "F"]);
        assert_eq!(rounds(&mut preference, 1, |_| Ok(Code::CHANGED)), ["P"]);
        assert_eq!(rounds(&mut preference, 5, |_| Err(Failure::TimedOut)), ["P", "P", "P", "F", "P"]);
    }

    #[test]
    fn other_errors_change_no_method() {
        assert_eq!(rounds(&mut Preference::default(), 2, |_| Ok(Code::NOT_FOUND)), ["F", "F"]);
    }
}
