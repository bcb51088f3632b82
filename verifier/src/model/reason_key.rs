use avow_appraisal::{Reason, ReasonCode};
use avow_host::config::choose;
use avow_host::output::printable;

/// A device chooses the names of its components, so these bound what it can make us store.
const MOST_SUBJECTS: usize = 4;
const LONGEST_SUBJECT: usize = 64;

/// The gist of a reason, which many devices can share. Its text is `code` or `code:subject`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ReasonKey<'a> {
    pub(crate) code: ReasonCode,
    pub(crate) subject: Option<&'a str>,
}

impl<'a> ReasonKey<'a> {
    /// The text of each cause, once, on lines of their own.
    pub(crate) fn list(reasons: &[Reason]) -> String {
        let mut lines: Vec<(ReasonCode, String)> = Vec::new();
        for reason in reasons {
            let (code, subject) = (reason.code(), reason.subject().map(printable));
            let line = subject.map_or(code.to_string(), |subject| {
                format!("{code}:{}", subject.chars().take(LONGEST_SUBJECT).collect::<String>())
            });
            let alike = || lines.iter().filter(|earlier| earlier.0 == code);
            if alike().count() < MOST_SUBJECTS && alike().all(|earlier| earlier.1 != line) {
                lines.push((code, line));
            }
        }
        lines.into_iter().map(|(_, line)| line).collect::<Vec<_>>().join("\n")
    }

    pub(crate) fn parse(text: &'a str) -> anyhow::Result<Self> {
        let (code, subject) = text.split_once(':').map_or((text, None), |(code, subject)| (code, Some(subject)));
        Ok(Self { code: choose(code)?, subject })
    }

    pub(crate) fn of(reason: &'a Reason) -> Self {
        Self { code: reason.code(), subject: reason.subject() }
    }

    /// Whether a [`Self::list`] has this cause, or with no subject, any of this code.
    pub(crate) fn is_in(self, list: &str) -> bool {
        list.lines().filter_map(|line| line.strip_prefix(self.code.name())).any(|rest| match self.subject {
            Some(subject) => rest.strip_prefix(':') == Some(subject),
            None => rest.is_empty() || rest.starts_with(':'),
        })
    }

    /// The first few causes, in words.
    pub(crate) fn gist(reasons: &[Reason]) -> String {
        const MOST: usize = 2;
        let phrases = reasons.iter().take(MOST).map(|reason| printable(&ReasonKey::of(reason).phrase()).into_owned());
        let more = (reasons.len() > MOST).then(|| format!("{} more", reasons.len() - MOST));
        phrases.chain(more).collect::<Vec<_>>().join(", ")
    }

    /// A few words for people, as in "37 devices: unknown App".
    pub(crate) fn phrase(self) -> String {
        use ReasonCode as Code;
        match (self.code, self.subject) {
            (Code::UnknownComponent, Some(kind)) => format!("unknown {kind}"),
            (Code::MissingComponent, Some(kind)) => format!("missing {kind}"),
            (Code::ChangedComponent, Some(kind)) => format!("changed {kind}"),
            (Code::MixedRelease, Some(kind)) => format!("{kind} of another release"),
            (Code::RevokedRelease, Some(name)) => format!("revoked release {name}"),
            (Code::DeprecatedRelease, Some(name)) => format!("deprecated release {name}"),
            (Code::Rollback, Some(name)) => format!("rolled back to {name}"),
            (Code::NoRelease, Some(model)) => format!("no release for model {model}"),
            (Code::Submodule, Some(name)) => format!("submodule {name} failed"),
            (Code::FactoryCertificate, Some(fault)) => format!("factory certificate {fault}"),
            (Code::Malformed, _) => "malformed token".into(),
            (Code::Unprotected, _) => "unsigned token".into(),
            (Code::Algorithm, _) => "wrong algorithm".into(),
            (Code::WrongDevice, _) => "another device's token".into(),
            (Code::Replay, _) => "replayed token".into(),
            (Code::Expired, _) => "expired token or key".into(),
            (Code::Lifecycle, _) => "not in a secured state".into(),
            (Code::ClientId, _) => "wrong client ID".into(),
            (Code::ImplementationId, _) => "wrong implementation ID".into(),
            (Code::BootCount, _) => "boot count has fallen".into(),
            (Code::Watermark, _) => "wrong watermark".into(),
            (Code::Policy, _) => "against the policy".into(),
            (Code::Debug, _) => "debugging is open".into(),
            (Code::Cloned, _) => "two boots at once".into(),
            (Code::NoEvidence, _) => "no fresh evidence".into(),
            (code, _) => code.name().replace('-', " "),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_device_can_neither_forge_a_cause_nor_crowd_one_out() {
        let unknown = |kind: &str| ReasonCode::UnknownComponent.because("").about(kind);
        let mut reasons = vec![unknown("App\nreplay"), unknown("App\nreplay")];
        reasons.extend((0..256).map(|number| unknown(&format!("{number}").repeat(500))));
        reasons.push(ReasonCode::Debug.because(""));
        let list = ReasonKey::list(&reasons);
        assert_eq!((list.lines().count(), list.len() < 400), (MOST_SUBJECTS + 1, true));
        let has = |text: &str| ReasonKey::parse(text).unwrap().is_in(&list);
        assert_eq!(
            ["debug", "unknown-component", "replay", "unknown-component:App"].map(has),
            [true, true, false, false]
        );
        assert!(list.lines().all(has));
    }
}
