//! SQLite's kinds of value, on PostgreSQL's wire.

use std::error::Error;

use anyhow::{Context, Result};
use bytes::BytesMut;
use rusqlite::types::ValueRef;
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

use crate::store::StoreError;
use crate::store::value::{Parameters, Storable};

type Failure = Box<dyn Error + Sync + Send>;

#[derive(Debug, Clone)]
pub(in crate::store) enum SqlValue {
    Null,
    Integer(i64),
    Text(String),
    Bytes(Vec<u8>),
    Array(Vec<SqlValue>),
}

impl SqlValue {
    fn of(value: &dyn Storable) -> Result<Self> {
        let value = value.value();
        Ok(match value {
            ValueRef::Null => Self::Null,
            ValueRef::Integer(number) => Self::Integer(number),
            // PostgreSQL refuses NUL in text, and a stranger must not make a statement fail. No name has either byte.
            ValueRef::Text(_) => Self::Text(value.as_str()?.replace('\0', "\x01")),
            _ => Self::Bytes(value.as_blob()?.into()),
        })
    }

    pub(in crate::store) fn all(values: Parameters<'_>) -> Result<Vec<Self>> {
        values.iter().map(|value| Self::of(*value)).collect()
    }

    pub(in crate::store) fn array(values: impl IntoIterator<Item: Storable>) -> Result<Self> {
        values.into_iter().map(|value| Self::of(&value)).collect::<Result<_>>().map(Self::Array)
    }
}

impl ToSql for SqlValue {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Failure> {
        match self {
            Self::Null => Ok(IsNull::Yes),
            Self::Integer(number) if *kind == Type::BOOL => (*number != 0).to_sql(kind, out),
            Self::Integer(number) => number.to_sql_checked(kind, out),
            Self::Text(text) => text.to_sql_checked(kind, out),
            Self::Bytes(bytes) => bytes.to_sql_checked(kind, out),
            Self::Array(values) => values.to_sql_checked(kind, out),
        }
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

struct Received<'a>(ValueRef<'a>);

impl<'a> FromSql<'a> for Received<'a> {
    fn from_sql(kind: &Type, raw: &'a [u8]) -> Result<Self, Failure> {
        Ok(Self(match *kind {
            Type::INT8 => ValueRef::Integer(i64::from_sql(kind, raw)?),
            Type::INT4 => ValueRef::Integer(i32::from_sql(kind, raw)?.into()),
            Type::BOOL => ValueRef::Integer(bool::from_sql(kind, raw)?.into()),
            Type::TEXT => ValueRef::Text(raw),
            Type::BYTEA => ValueRef::Blob(raw),
            _ => return Err(format!("a column has the type {kind}").into()),
        }))
    }

    fn from_sql_null(_: &Type) -> Result<Self, Failure> {
        Ok(Self(ValueRef::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

pub(in crate::store) fn value_in(row: &tokio_postgres::Row, column: usize) -> Result<ValueRef<'_>> {
    row.try_get(column).map(|Received(value)| value).with_context(StoreError::damage)
}
