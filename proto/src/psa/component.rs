use crate::cbor::{Item, Items, Writer};
use crate::{ClaimFault, Note, Notes};

const KIND: i64 = 1;
const DIGEST: i64 = 2;
const EPOCH: i64 = 3;
const VERSION: i64 = 4;
const SIGNER_ID: i64 = 5;
const DESCRIPTION: i64 = 6;

/// One measured piece of software.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Component<'a> {
    kind: Option<&'a str>,
    digest: &'a [u8],
    version: Option<&'a str>,
    signer_id: Option<&'a [u8]>,
    description: Option<&'a str>,
}

impl<'a> Component<'a> {
    /// A component with this measurement value. It needs a signer ID too before it can be written.
    pub const fn new(digest: &'a [u8]) -> Self {
        Self { kind: None, digest, version: None, signer_id: None, description: None }
    }

    accessors! {
        /// The measurement type: its role, such as `BL` or `App`.
        kind: Option<&'a str> => with_kind(&'a str);
        /// The measurement value.
        digest: &'a [u8];
        /// The version in its manifest.
        version: Option<&'a str> => with_version(&'a str);
        /// The hash of the key that signed its manifest.
        signer_id: Option<&'a [u8]> => with_signer_id(&'a [u8]);
        /// How it was measured, such as `sha-256`.
        description: Option<&'a str> => with_description(&'a str);
    }

    pub(super) fn read(item: Item<'a>, notes: &mut Notes) -> Result<Self, (&'static str, ClaimFault)> {
        let entries = item.entries().ok_or(("components", ClaimFault::MustBe("an array of maps")))?;
        let (mut component, mut digest) = (Self::new(&[]), None);
        for (key, value) in entries {
            let text = |name| value.text().map(Some).ok_or((name, ClaimFault::MustBe("text")));
            let bytes = |name| value.bytes().map(Some).ok_or((name, ClaimFault::MustBe("a byte string")));
            match key.int() {
                Some(KIND) => component.kind = text("components.type")?,
                Some(DIGEST) => digest = bytes("components.digest")?,
                Some(VERSION) => component.version = text("components.version")?,
                Some(SIGNER_ID) => component.signer_id = bytes("components.signer_id")?,
                Some(DESCRIPTION) => component.description = text("components.description")?,
                Some(EPOCH) => notes.add_if(true, Note::ComponentEpoch),
                _ => notes.add_if(true, Note::UnknownClaim),
            }
        }
        component.digest = digest.ok_or(("components.digest", ClaimFault::Missing))?;
        Ok(component)
    }

    pub(super) fn write(&self, writer: &mut Writer<'_>) {
        let texts = [self.kind, self.version, self.description].iter().flatten().count();
        writer.map(1 + texts + usize::from(self.signer_id.is_some()));
        self.kind.map(|kind| writer.int(KIND).text(kind));
        writer.int(DIGEST).bytes(self.digest);
        self.version.map(|version| writer.int(VERSION).text(version));
        self.signer_id.map(|signer| writer.int(SIGNER_ID).bytes(signer));
        self.description.map(|description| writer.int(DESCRIPTION).text(description));
    }
}

/// The components of a claim set, in their order.
#[derive(Debug, Clone, Copy)]
pub struct Components<'a>(pub(super) Source<'a>);

#[derive(Debug, Clone, Copy)]
pub(super) enum Source<'a> {
    Given(&'a [Component<'a>]),
    /// Claims are handed out only once each of these has been read without a fault.
    Received(Items<'a>, ReadNext),
}

/// Called through a pointer, so that firmware that only writes tokens links no CBOR reader.
type ReadNext = for<'a> fn(&mut Items<'a>, &mut Notes) -> Option<Result<Component<'a>, (&'static str, ClaimFault)>>;

impl<'a> Components<'a> {
    pub(super) fn received(items: Items<'a>) -> Self {
        Self(Source::Received(items, |items, notes| Some(Component::read(items.next()?, notes))))
    }

    /// The next component, or the claim in it that is at fault.
    pub(super) fn try_next(&mut self, notes: &mut Notes) -> Option<Result<Component<'a>, (&'static str, ClaimFault)>> {
        match &mut self.0 {
            Source::Given(components) => components.split_off_first().copied().map(Ok),
            Source::Received(items, read_next) => read_next(items, notes),
        }
    }
}

impl<'a> Iterator for Components<'a> {
    type Item = Component<'a>;

    fn next(&mut self) -> Option<Component<'a>> {
        self.try_next(&mut Notes::default())?.ok()
    }
}
