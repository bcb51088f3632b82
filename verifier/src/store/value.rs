//! What can be a statement's parameter, or be read from a row. On both kinds of store, values are of SQLite's kinds.

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ValueRef};

pub(super) type Parameters<'a> = &'a [&'a dyn Storable];

pub(super) trait Storable {
    fn value(&self) -> ValueRef<'_>;
}

macro_rules! params {
    ($($value:expr),*) => {
        &[$(&$value as &dyn $crate::store::value::Storable),*] as $crate::store::value::Parameters<'_>
    };
}
use avow_appraisal::time::Time;
pub(super) use params;

use crate::model::{DeviceId, Labels};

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

pub(super) trait Loadable: Sized {
    fn load(value: ValueRef<'_>) -> FromSqlResult<Self>;
}

macro_rules! loadable {
    ($($($kind:ty),* => |$value:ident| $load:expr;)*) => {$($(
        impl Loadable for $kind {
            fn load($value: ValueRef<'_>) -> FromSqlResult<Self> {
                $load
            }
        }
    )*)*};
}

loadable! {
    bool, u8, u32, i64, String, Vec<u8>, [u8; 16], [u8; 32] => |value| Self::column_result(value);
    DeviceId, Time => |value| value.as_i64().map(Self);
    Labels => |value| value.as_str()?.parse().map_err(|_| FromSqlError::InvalidType);
}

impl<T: Loadable> Loadable for Option<T> {
    fn load(value: ValueRef<'_>) -> FromSqlResult<Self> {
        if value == ValueRef::Null { Ok(None) } else { T::load(value).map(Some) }
    }
}
