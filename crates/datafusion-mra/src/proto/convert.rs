//! Converting between MRA's types and the prost messages that stand for them.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan};
use prost::Message;

/// Turns DataFusion's own expressions and plans into bytes, and back.
pub trait Codec {
    /// Fails for an expression that would not come back the same.
    fn encode_expr(&self, expr: &Expr) -> Result<Vec<u8>>;
    /// The inverse of [`encode_expr`](Self::encode_expr).
    fn decode_expr(&self, bytes: &[u8]) -> Result<Expr>;
    /// Fails for a plan that would not come back the same.
    fn encode_plan(&self, plan: &LogicalPlan) -> Result<Vec<u8>>;
    /// The inverse of [`encode_plan`](Self::encode_plan).
    fn decode_plan(&self, bytes: &[u8]) -> Result<LogicalPlan>;
}

/// What converting expressions, plans and transformations needs.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub session: &'a SessionState,
    pub codec: &'a dyn Codec,
}

/// A type that has a message.
pub(crate) trait Proto: Sized {
    type Message: Message + Default;

    fn to_proto(&self, context: Context) -> Result<Self::Message>;
    fn from_proto(message: Self::Message, context: Context) -> Result<Self>;
}

pub(crate) fn to_bytes(value: &impl Proto, context: Context) -> Result<Vec<u8>> {
    Ok(value.to_proto(context)?.encode_to_vec())
}

pub(crate) fn from_bytes<T: Proto>(bytes: &[u8], context: Context) -> Result<T> {
    T::from_proto(T::Message::decode(bytes).map_err(|_| malformed())?, context)
}

pub(super) fn malformed() -> DataFusionError {
    exec_datafusion_err!("a plan is malformed, or comes from another build of MRA")
}

/// Implements [`Proto`] from its message's type and its two conversions.
macro_rules! convert {
    (
        $(<$($generic:ident),*>)? for $name:ty as $message:ty,
        |$value:tt, $context:tt| $to:expr,
        |$proto:tt| $from:expr
    ) => {
        impl$(<$($generic: Proto),*>)? Proto for $name {
            type Message = $message;

            fn to_proto(&self, $context: Context) -> Result<Self::Message> {
                let $value = self;
                Ok($to)
            }

            fn from_proto($proto: Self::Message, $context: Context) -> Result<Self> {
                Ok($from)
            }
        }
    };
}
pub(super) use convert;

/// Implements [`Proto`] by way of another type that has it. `$from` gives `None` for a malformed value.
macro_rules! via {
    ($name:ty => $other:ty, |$value:tt| $to:expr, |$back:pat_param| $from:expr) => {
        convert!(
            for $name as <$other as Proto>::Message,
            |$value, context| <$other>::to_proto(&$to, context)?,
            |message| {
                let $back = <$other>::from_proto(message, context)?;
                $from.ok_or_else(malformed)?
            }
        );
    };
}
pub(super) use via;

/// Declares the message of a struct. It names every field, so a new one does not compile until it travels too.
macro_rules! message {
    ($name:ty { $($field:ident: $kind:ty),* $(,)? }) => {
        const _: () = {
            #[derive(prost::Message)]
            #[prost(skip_debug)]
            pub(crate) struct Fields {
                $(#[prost(message, required)] $field: <$kind as Proto>::Message),*
            }
            convert!(
                for $name as Box<Fields>,
                |value, context| Box::new(Fields { $($field: value.$field.to_proto(context)?),* }),
                |message| Self { $($field: Proto::from_proto(message.$field, context)?),* }
            );
        };
    };
}
pub(super) use message;

/// `(a, (b, ()))` for `a, b`, as a type, a pattern or a value.
macro_rules! pairs {
    () => { () };
    ($first:tt $(, $rest:tt)*) => { ($first, pairs!($($rest),*)) };
}
pub(super) use pairs;

/// Declares the message of an enum, with an optional field for each variant. `except` lists those that cannot travel.
macro_rules! one_of {
    ($name:ty { $($variant:ident $(($($item:ident: $kind:ty),*))?),* $(,)? } $(except $($other:ident),*)?) => {
        #[allow(non_snake_case, unused_variables)]
        const _: () = {
            #[derive(prost::Message)]
            #[prost(skip_debug)]
            pub(crate) struct Variants {
                $(#[prost(message, optional)] $variant: Option<<pairs!($($($kind),*)?) as Proto>::Message>),*
            }
            convert!(
                for $name as Box<Variants>,
                |value, context| Box::new(match value.clone() {
                    $(Self::$variant $(($($item),*))? => {
                        Variants { $variant: Some(pairs!($($($item),*)?).to_proto(context)?), ..Default::default() }
                    })*
                    $($(Self::$other(..) => {
                        return not_impl_err!("{} runs only where it was planned", stringify!($other));
                    })*)?
                }),
                |message| $(if let Some(fields) = message.$variant {
                    let pairs!($($($item),*)?) = <pairs!($($($kind),*)?)>::from_proto(fields, context)?;
                    Self::$variant $(($($item),*))?
                } else)* {
                    return Err(malformed());
                }
            );
        };
    };
}
pub(super) use one_of;

#[derive(Message)]
#[prost(skip_debug)]
pub(crate) struct List<M: Message + Default> {
    #[prost(message, repeated)]
    items: Vec<M>,
}

#[derive(Message)]
#[prost(skip_debug)]
pub(crate) struct Pair<A: Message + Default, B: Message + Default> {
    #[prost(message, required)]
    first: A,
    #[prost(message, required)]
    second: B,
}

convert!(for () as (), |_, _| (), |_| ());
convert!(for bool as bool, |flag, _| *flag, |flag| flag);
convert!(for u32 as u32, |number, _| *number, |number| number);
convert!(for u64 as u64, |number, _| *number, |number| number);
convert!(for usize as u64, |number, _| *number as u64, |number| number as usize);
convert!(for String as String, |text, _| text.clone(), |text| text);
convert!(
    <T> for Arc<T> as T::Message,
    |value, context| T::to_proto(value, context)?,
    |message| Arc::new(T::from_proto(message, context)?)
);
convert!(
    <T> for Box<T> as T::Message,
    |value, context| T::to_proto(value, context)?,
    |message| Box::new(T::from_proto(message, context)?)
);
convert!(
    <T> for Vec<T> as List<T::Message>,
    |items, context| List { items: items.iter().map(|item| item.to_proto(context)).collect::<Result<_>>()? },
    |list| list.items.into_iter().map(|item| T::from_proto(item, context)).collect::<Result<_>>()?
);
convert!(
    <T> for Option<T> as List<T::Message>,
    |item, context| List { items: item.iter().map(|item| item.to_proto(context)).collect::<Result<_>>()? },
    |list| Vec::from_proto(list, context)?.pop()
);
convert!(
    <A, B> for (A, B) as Pair<A::Message, B::Message>,
    |(first, second), context| Pair { first: first.to_proto(context)?, second: second.to_proto(context)? },
    |pair| (A::from_proto(pair.first, context)?, B::from_proto(pair.second, context)?)
);
convert!(
    for Expr as Vec<u8>,
    |expr, context| context.codec.encode_expr(expr)?,
    |bytes| context.codec.decode_expr(&bytes)?
);
// DataFusion cannot encode `EXISTS`, `IN` or a correlated subquery, until its optimizer has made joins of them.
convert!(
    for LogicalPlan as Vec<u8>,
    |plan, cx| cx.codec.encode_plan(plan).or_else(|_| cx.codec.encode_plan(&cx.session.optimize(plan)?))?,
    |bytes| cx.codec.decode_plan(&bytes)?
);
convert!(
    for Schema as Vec<u8>,
    |schema, _| StreamWriter::try_new(Vec::new(), schema)?.into_inner()?,
    |bytes| Arc::unwrap_or_clone(StreamReader::try_new(&bytes[..], None)?.schema())
);
via!(Fields => Schema, |fields| Schema::new(fields.clone()), |schema| Some(schema.fields));
via!(Field => Fields, |field| vec![field.clone()].into(), |fields| fields.first().map(|field| Field::clone(field)));
via!(DataType => Field, |data_type| Field::new("", data_type.clone(), true), |field| Some(field.data_type().clone()));
