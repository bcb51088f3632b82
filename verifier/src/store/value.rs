//! What can be a statement's parameter. On both kinds of store, values are of SQLite's kinds.

use rusqlite::types::{FromSql, FromSqlResult, ValueRef};

use super::DeviceId;
use crate::time::Time;

pub(super) type Parameters<'a> = &'a [&'a dyn Storable];

pub(super) trait Storable {
    fn value(&self) -> ValueRef<'_>;
}

macro_rules! params {
    ($($value:expr),*) => {
        &[$(&$value as &dyn $crate::store::value::Storable),*] as $crate::store::value::Parameters<'_>
    };
}
pub(super) use params;

macro_rules! storable {
    ($($($kind:ty),* => |$own:ident| $value:expr;)*) => {$($(
        impl Storable for $kind {
            fn value(&self) -> ValueRef<'_> {
                let $own = self;
                $value
            }
        }
    )*)*};
}

storable! {
    i64 => |number| ValueRef::Integer(*number);
    bool, u8, u32 => |number| ValueRef::Integer(i64::from(*number));
    DeviceId, Time => |number| ValueRef::Integer(number.0);
    str, String => |text| ValueRef::Text(text.as_bytes());
    [u8], Vec<u8>, [u8; 16], [u8; 32] => |bytes| ValueRef::Blob(bytes);
    ValueRef<'_> => |value| *value;
}

impl<T: Storable + ?Sized> Storable for &T {
    fn value(&self) -> ValueRef<'_> {
        (*self).value()
    }
}

impl<T: Storable> Storable for Option<T> {
    fn value(&self) -> ValueRef<'_> {
        self.as_ref().map_or(ValueRef::Null, T::value)
    }
}

impl FromSql for DeviceId {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}

impl FromSql for Time {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}
