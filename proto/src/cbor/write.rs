use core::convert::Infallible;

use minicbor::Encoder;
use minicbor::data::Tag;

use super::{Item, Kind};
use crate::Error;

/// Fills a buffer and keeps counting past its end, so that one routine both measures and writes.
struct Sink<'a> {
    buffer: &'a mut [u8],
    length: usize,
}

impl Sink<'_> {
    fn put(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        if let Some(space) = self.buffer.get_mut(self.length..end) {
            space.copy_from_slice(bytes);
        }
        self.length = end;
    }
}

impl minicbor::encode::Write for Sink<'_> {
    type Error = Infallible;

    fn write_all(&mut self, bytes: &[u8]) -> Result<(), Infallible> {
        self.put(bytes);
        Ok(())
    }
}

/// Writes preferred serialization. No single step fails; [`Writer::finish`] says whether everything fitted.
pub(crate) struct Writer<'a>(Encoder<Sink<'a>>);

macro_rules! steps {
    ($($name:ident($value:ident: $type:ty) => $method:ident($argument:expr);)*) => {$(
        pub(crate) fn $name(&mut self, $value: $type) -> &mut Self {
            let _cannot_fail = self.0.$method($argument);
            self
        }
    )*};
}

impl<'a> Writer<'a> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Self(Encoder::new(Sink { buffer, length: 0 }))
    }

    /// The number of bytes that `write` produces.
    pub(crate) fn measure(write: &dyn Fn(&mut Writer<'_>)) -> usize {
        let mut writer = Writer::new(&mut []);
        write(&mut writer);
        writer.length()
    }

    steps! {
        int(value: i64) => i64(value);
        bytes(value: &[u8]) => bytes(value);
        bytes_head(length: usize) => bytes_len(length as u64);
        text(value: &str) => str(value);
        text_head(length: usize) => str_len(length as u64);
        array(length: usize) => array(length as u64);
        map(length: usize) => map(length as u64);
        tag(tag: u64) => tag(Tag::new(tag));
    }

    /// `value` must fit CBOR's 65 bits.
    pub(crate) fn wide_int(&mut self, value: i128) -> &mut Self {
        let _cannot_fail = self.0.int(value.try_into().unwrap_or(u64::MAX.into()));
        self
    }

    #[cfg(feature = "eat")]
    pub(crate) fn float(&mut self, value: f64) -> &mut Self {
        match super::head::double_to_half(value) {
            Some(half) => self.raw(&[0xf9]).raw(&half.to_be_bytes()),
            None if f64::from(value as f32) == value => self.raw(&[0xfa]).raw(&(value as f32).to_be_bytes()),
            None => self.raw(&[0xfb]).raw(&value.to_be_bytes()),
        }
    }

    /// The bytes that `write` produces.
    #[cfg(any(feature = "eat", feature = "encrypt"))]
    pub(crate) fn collect(write: &dyn Fn(&mut Writer<'_>)) -> alloc::vec::Vec<u8> {
        let mut bytes = alloc::vec![0; Self::measure(write)];
        write(&mut Writer::new(&mut bytes));
        bytes
    }

    pub(crate) fn raw(&mut self, encoded: &[u8]) -> &mut Self {
        self.0.writer_mut().put(encoded);
        self
    }

    pub(crate) fn length(&self) -> usize {
        self.0.writer().length
    }

    pub(crate) fn finish(self) -> Result<&'a [u8], Error> {
        let Sink { buffer, length } = self.0.into_writer();
        buffer.get(..length).ok_or(Error::BufferTooSmall(length))
    }
}

/// Copies `item` into `buffer` with definite lengths throughout, so that its strings can be borrowed.
///
/// The content of every string is unchanged, and with it everything that a COSE signature covers. Twice the item's
/// size is always enough.
pub fn join_chunks<'b>(item: Item<'_>, buffer: &'b mut [u8]) -> Result<&'b [u8], Error> {
    let mut writer = Writer::new(buffer);
    copy_definite(item, &mut writer);
    writer.finish()
}

fn copy_definite(item: Item<'_>, writer: &mut Writer<'_>) {
    match item.kind() {
        kind @ (Kind::ChunkedBytes(_) | Kind::ChunkedText(_)) => {
            let length = item.chunks().map(<[u8]>::len).sum();
            match kind {
                Kind::ChunkedText(_) => writer.text_head(length),
                _ => writer.bytes_head(length),
            };
            for chunk in item.chunks() {
                writer.raw(chunk);
            }
        }
        Kind::Array(items) => {
            writer.array(items.count());
            items.for_each(|item| copy_definite(item, writer));
        }
        Kind::Map(entries) => {
            writer.map(entries.count());
            entries.flat_map(<[Item<'_>; 2]>::from).for_each(|item| copy_definite(item, writer));
        }
        Kind::Tag(tag, content) => copy_definite(content, writer.tag(tag)),
        _ => drop(writer.raw(item.encoded())),
    }
}
