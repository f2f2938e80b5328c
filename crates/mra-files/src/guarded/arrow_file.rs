//! Finds the messages of an Arrow file or stream, and checks the sizes that they state.
//!
//! Arrow's `FileReader` and `StreamReader` allocate by those before they read. Its `FileDecoder` does the rest.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::convert::fb_to_schema;
use datafusion::arrow::ipc::reader::{FileDecoder, read_footer_length};
use datafusion::arrow::ipc::{self, Block, CompressionType, Message, MetadataVersion};
use datafusion::common::{Result, not_impl_err};
use datafusion::object_store::{ObjectMeta, ObjectStore};

use super::errors::damaged;
use super::window::{Window, most_ratio, stated_range};

const MAGIC: &[u8] = b"ARROW1";
/// The footer's length, and the magic again.
const TAIL: usize = 10;
/// Comes before a message's length, except in streams from before Arrow 0.15.
const CONTINUATION: [u8; 4] = [0xff; 4];
/// Enough for most schemas.
const FIRST_FETCH: u64 = 8 << 10;
/// Small batches are fetched together.
const BATCH_FETCH: u64 = 1 << 20;

pub(super) struct ArrowFile {
    window: Window,
    pub schema: SchemaRef,
    version: MetadataVersion,
    rest: Rest,
}

/// The messages that are still to be read.
enum Rest {
    /// As a file's footer lists them.
    Blocks { dictionaries: VecDeque<Block>, batches: VecDeque<Block> },
    /// Those of a stream, from this byte on.
    From(u64),
}

impl ArrowFile {
    pub async fn open(store: &Arc<dyn ObjectStore>, object: &ObjectMeta) -> Result<Self> {
        let mut window = Window::new(store, object, FIRST_FETCH);
        let (schema, version, rest) = if window.read(0..object.size.min(MAGIC.len() as u64)).await? == MAGIC {
            let tail = window.read_from_end(TAIL, 0).await?;
            let length = read_footer_length(std::array::from_fn(|at| tail[at]))?;
            let bytes = window.read_from_end(length, TAIL).await?;
            let footer = ipc::root_as_footer(&bytes).map_err(|_| damaged("its footer is not valid"))?;
            let dictionaries = footer.dictionaries().iter().flatten().copied().collect();
            let batches = footer.recordBatches().ok_or_else(|| damaged("its footer lists no batches"))?;
            let rest = Rest::Blocks { dictionaries, batches: batches.iter().copied().collect() };
            (schema(footer.schema())?, footer.version(), rest)
        } else {
            let first = block_at(&mut window, 0).await?.ok_or_else(|| damaged("it has no schema"))?;
            let bytes = window.read(range_of(&first)).await?;
            // With the first version, the decoder takes each message's own.
            (schema(message(&bytes)?.header_as_schema())?, MetadataVersion::V1, Rest::From(range_of(&first).end))
        };
        window.least_fetch = BATCH_FETCH;
        Ok(Self { window, schema, version, rest })
    }

    /// Leaves only the batches that start in `range`. A stream cannot be divided, so all its batches count as at its start.
    pub fn keep(&mut self, range: Range<i64>) {
        match &mut self.rest {
            Rest::Blocks { batches, .. } => {
                batches.retain(|block| range.contains(&block.offset().clamp(0, self.window.size().cast_signed() - 1)))
            }
            Rest::From(next) if range.start > 0 => *next = self.window.size(),
            Rest::From(_) => {}
        }
    }

    /// A decoder of these columns, for [`next_batch`](Self::next_batch).
    pub fn decoder(&self, columns: Vec<usize>) -> FileDecoder {
        FileDecoder::new(Arc::clone(&self.schema), self.version).with_projection(columns)
    }

    pub async fn next_batch(&mut self, decoder: &mut FileDecoder) -> Result<Option<RecordBatch>> {
        while let Some(block) = self.next_block().await? {
            let bytes = self.window.read(range_of(&block)).await?;
            let (message, buffer) = (message(&bytes)?, Buffer::from(bytes.clone()));
            let dictionary = message.header_as_dictionary_batch();
            let batch = dictionary.map_or_else(|| message.header_as_record_batch(), |dictionary| dictionary.data());
            let body = usize::try_from(block.metaDataLength()).ok().and_then(|start| bytes.get(start..));
            let (batch, body) =
                batch.zip(body).ok_or_else(|| damaged("a message is not the batch that it should be"))?;
            check_batch(&batch, body)?;
            match dictionary {
                Some(_) => decoder.read_dictionary(&block, &buffer)?,
                None => return Ok(decoder.read_record_batch(&block, &buffer)?),
            }
        }
        Ok(None)
    }

    async fn next_block(&mut self) -> Result<Option<Block>> {
        match &mut self.rest {
            Rest::Blocks { dictionaries, batches } => Ok(dictionaries.pop_front().or_else(|| batches.pop_front())),
            Rest::From(next) => {
                let block = block_at(&mut self.window, *next).await?;
                *next = block.as_ref().map_or(*next, |block| range_of(block).end);
                Ok(block)
            }
        }
    }
}

fn schema(encoded: Option<ipc::Schema>) -> Result<SchemaRef> {
    match encoded.ok_or_else(|| damaged("it has no schema"))? {
        encoded if encoded.endianness().equals_to_target_endianness() => Ok(Arc::new(fb_to_schema(encoded))),
        _ => not_impl_err!("its byte order is not this machine's"),
    }
}

fn range_of(block: &Block) -> Range<u64> {
    let metadata = stated_range(block.offset(), block.metaDataLength().into());
    metadata.start..metadata.end.saturating_add(block.bodyLength().cast_unsigned())
}

/// The place of the message that starts at byte `start` of a stream. `None` at its end.
async fn block_at(window: &mut Window, start: u64) -> Result<Option<Block>> {
    if start == window.size() {
        return Ok(None);
    }
    let prefix = if window.read(start..start + 4).await? == CONTINUATION[..] { 8 } else { 4 };
    let word = window.read(start + prefix - 4..start + prefix).await?;
    let length = match u32::from_le_bytes(std::array::from_fn(|at| word[at])) {
        0 => return Ok(None),
        length => prefix + u64::from(length),
    };
    let body = message(&window.read(start..start + length).await?)?.bodyLength();
    let length = i32::try_from(length).map_err(|_| damaged("a message is too long"))?;
    Ok(Some(Block::new(start.cast_signed(), length, body)))
}

fn message(bytes: &Bytes) -> Result<Message<'_>> {
    let encoded = bytes.get(if bytes.starts_with(&CONTINUATION) { 8 } else { 4 }..);
    encoded.and_then(|encoded| ipc::root_as_message(encoded).ok()).ok_or_else(|| damaged("a message is not valid"))
}

fn check_batch(batch: &ipc::RecordBatch, body: &[u8]) -> Result<()> {
    // Where no column is read, nothing else checks the count of rows.
    let first_column = batch.nodes().and_then(|nodes| nodes.iter().next());
    if batch.length() < 0 || first_column.is_some_and(|column| column.length() != batch.length()) {
        return Err(damaged("its counts of rows disagree"));
    }
    let ratio = batch.compression().map(|compression| match compression.codec() {
        CompressionType::ZSTD => most_ratio::ZSTD,
        _ => most_ratio::LZ4,
    });
    for buffer in batch.buffers().iter().flatten().filter(|buffer| buffer.length() != 0) {
        let Range { start, end } = stated_range(buffer.offset(), buffer.length());
        let bytes = body.get(start as usize..end as usize).ok_or_else(|| damaged("a buffer lies outside its batch"))?;
        // A compressed buffer starts with its full size, or with -1 if it has been left as it was.
        if let Some((ratio, size)) = ratio.zip(bytes.first_chunk().copied().map(i64::from_le_bytes))
            && u64::try_from(size).is_ok_and(|size| size > ratio * bytes.len() as u64)
        {
            return Err(damaged("a buffer has an impossible size"));
        }
    }
    Ok(())
}
