//! Plain values as bytes: their fields in order, with nothing to say which is which.
//!
//! Only processes of one version talk to each other, and nothing is stored like this, so the format
//! is free to change. It is not Serde's because expressions and transformations need a session to be read.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use mra_cube::{Family, MAX_DIMENSIONS};

use super::Codec;

/// What expressions, plans and transformations need.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub session: &'a SessionState,
    pub codec: &'a dyn Codec,
}

pub(crate) struct Writer<'a> {
    bytes: Vec<u8>,
    context: Option<Context<'a>>,
}

pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    context: Option<Context<'a>>,
}

pub(crate) trait Wire: Sized {
    fn write(&self, to: &mut Writer) -> Result<()>;
    fn read(from: &mut Reader) -> Result<Self>;
}

pub(crate) fn to_bytes(value: &impl Wire, context: Option<Context>) -> Result<Vec<u8>> {
    let mut writer = Writer { bytes: Vec::new(), context };
    value.write(&mut writer).map(|()| writer.bytes)
}

pub(crate) fn from_bytes<T: Wire>(bytes: &[u8], context: Option<Context>) -> Result<T> {
    let mut reader = Reader { bytes, context };
    T::read(&mut reader).and_then(|value| reader.bytes.is_empty().then_some(value).ok_or_else(malformed))
}

pub(super) fn malformed() -> DataFusionError {
    exec_datafusion_err!("a plan is malformed, or comes from another build of MRA")
}

impl<'a> Writer<'a> {
    fn block(&mut self, bytes: &[u8]) -> Result<()> {
        bytes.len().write(self).map(|()| self.bytes.extend(bytes))
    }

    fn context(&self) -> Result<Context<'a>> {
        self.context.ok_or_else(malformed)
    }
}

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.bytes.split_off(..count).ok_or_else(malformed)
    }

    fn block(&mut self) -> Result<&'a [u8]> {
        usize::read(self).and_then(|count| self.take(count))
    }

    pub fn context(&self) -> Result<Context<'a>> {
        self.context.ok_or_else(malformed)
    }
}

/// Implements [`Wire`] for a struct. It names every field, so a new one does not compile until it travels too.
macro_rules! wire_struct {
    ($name:ty { $($field:ident),* }) => {
        impl Wire for $name {
            fn write(&self, to: &mut Writer) -> Result<()> {
                $(self.$field.write(to)?;)*
                Ok(())
            }

            fn read(from: &mut Reader) -> Result<Self> {
                Ok(Self { $($field: Wire::read(from)?),* })
            }
        }
    };
}
pub(super) use wire_struct;

/// Implements [`Wire`] for an enum, as a variant's name and then its fields. `except` lists those that cannot travel.
macro_rules! wire_enum {
    ($name:ty { $($variant:ident $(($($item:ident),*))? $({ $($field:ident),* })?),* } $(except $($other:ident),*)?) => {
        impl Wire for $name {
            fn write(&self, to: &mut Writer) -> Result<()> {
                match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        stringify!($variant).to_owned().write(to)?;
                        $($($item.write(to)?;)*)?
                        $($($field.write(to)?;)*)?
                        Ok(())
                    })*
                    $($(Self::$other(..) => {
                        datafusion::common::not_impl_err!("{} runs only where it was planned", stringify!($other))
                    })*)?
                }
            }

            fn read(from: &mut Reader) -> Result<Self> {
                match String::read(from)?.as_str() {
                    $(stringify!($variant) => {
                        $($(let $item = Wire::read(from)?;)*)?
                        $($(let $field = Wire::read(from)?;)*)?
                        Ok(Self::$variant $(($($item),*))? $({ $($field),* })?)
                    })*
                    _ => Err(malformed()),
                }
            }
        }
    };
}
pub(super) use wire_enum;

/// Implements [`Wire`] by way of another type.
macro_rules! wire_as {
    ($name:ty, $other:ty, $into:expr, $back:expr) => {
        impl Wire for $name {
            fn write(&self, to: &mut Writer) -> Result<()> {
                let into: fn(&Self) -> $other = $into;
                into(self).write(to)
            }

            fn read(from: &mut Reader) -> Result<Self> {
                let back: fn($other) -> Option<Self> = $back;
                back(Wire::read(from)?).ok_or_else(malformed)
            }
        }
    };
}
pub(super) use wire_as;

/// Seven bits to a byte, the lowest first.
impl Wire for usize {
    fn write(&self, to: &mut Writer) -> Result<()> {
        to.bytes.push(*self as u8 & 0x7F | u8::from(*self > 0x7F) << 7);
        if *self > 0x7F { (self >> 7).write(to) } else { Ok(()) }
    }

    fn read(from: &mut Reader) -> Result<Self> {
        let count = from.bytes.iter().take(10).position(|byte| *byte <= 0x7F).ok_or_else(malformed)?;
        Ok(from.take(count + 1)?.iter().rev().fold(0, |number, byte| number << 7 | usize::from(byte & 0x7F)))
    }
}

impl Wire for String {
    fn write(&self, to: &mut Writer) -> Result<()> {
        to.block(self.as_bytes())
    }

    fn read(from: &mut Reader) -> Result<Self> {
        Self::from_utf8(from.block()?.to_vec()).map_err(|_| malformed())
    }
}

impl<T: Wire> Wire for Vec<T> {
    fn write(&self, to: &mut Writer) -> Result<()> {
        self.len().write(to).and_then(|()| self.iter().try_for_each(|item| item.write(to)))
    }

    fn read(from: &mut Reader) -> Result<Self> {
        (0..usize::read(from)?).map(|_| T::read(from)).collect()
    }
}

impl<T: Wire> Wire for Option<T> {
    fn write(&self, to: &mut Writer) -> Result<()> {
        self.is_some().write(to).and_then(|()| self.iter().try_for_each(|item| item.write(to)))
    }

    fn read(from: &mut Reader) -> Result<Self> {
        bool::read(from)?.then(|| T::read(from)).transpose()
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn write(&self, to: &mut Writer) -> Result<()> {
        self.0.write(to).and_then(|()| self.1.write(to))
    }

    fn read(from: &mut Reader) -> Result<Self> {
        Ok((A::read(from)?, B::read(from)?))
    }
}

macro_rules! wire_pointer {
    ($($pointer:ident),*) => {$(
        impl<T: Wire> Wire for $pointer<T> {
            fn write(&self, to: &mut Writer) -> Result<()> {
                T::write(self, to)
            }

            fn read(from: &mut Reader) -> Result<Self> {
                T::read(from).map(Self::new)
            }
        }
    )*};
}
wire_pointer!(Arc, Box);

impl Wire for Schema {
    fn write(&self, to: &mut Writer) -> Result<()> {
        to.block(&StreamWriter::try_new(Vec::new(), self)?.into_inner()?)
    }

    fn read(from: &mut Reader) -> Result<Self> {
        Ok(Arc::unwrap_or_clone(StreamReader::try_new(from.block()?, None)?.schema()))
    }
}

impl Wire for Expr {
    fn write(&self, to: &mut Writer) -> Result<()> {
        to.block(&to.context()?.codec.encode_expr(self)?)
    }

    fn read(from: &mut Reader) -> Result<Self> {
        from.context()?.codec.decode_expr(from.block()?)
    }
}

impl Wire for LogicalPlan {
    /// DataFusion cannot encode `EXISTS`, `IN` or a correlated subquery, until its optimizer has made joins of them.
    fn write(&self, to: &mut Writer) -> Result<()> {
        let Context { session, codec } = to.context()?;
        to.block(&codec.encode_plan(self).or_else(|_| codec.encode_plan(&session.optimize(self)?))?)
    }

    fn read(from: &mut Reader) -> Result<Self> {
        from.context()?.codec.decode_plan(from.block()?)
    }
}

wire_as!(bool, usize, |&flag| flag.into(), |number| (number < 2).then_some(number == 1));
wire_as!(u32, usize, |&number| number as usize, |number| number.try_into().ok());
wire_as!([u32; 3], Vec<u32>, |numbers| numbers.to_vec(), |numbers| numbers.try_into().ok());
wire_as!(Family, (Vec<[u32; 3]>, u32), Family::to_parts, |(nodes, root)| Family::from_parts(
    &nodes,
    root,
    MAX_DIMENSIONS
)
.ok());
wire_as!(Fields, Schema, |fields| Schema::new(fields.clone()), |schema| Some(schema.fields));
wire_as!(Field, Fields, |field| vec![field.clone()].into(), |fields| Some(fields.first()?.as_ref().clone()));
wire_as!(DataType, Field, |own| Field::new("", own.clone(), true), |field| Some(field.data_type().clone()));
wire_as!(DateTime<Utc>, String, DateTime::to_rfc3339, |text| text.parse().ok());
